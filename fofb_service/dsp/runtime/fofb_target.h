/* What depends on the compiler and on the processor. */
#ifndef FOFB_TARGET_H
#define FOFB_TARGET_H

/* TI's compiler may define __GNUC__ too. */
#if defined(__GNUC__) && !defined(__TI_COMPILER_VERSION__)
#define WITH_GCC
#if defined(_TMS320C6X)
#define WITH_GCC_FOR_C6000
#endif
#endif

/* Orders accesses to the window. On the C6000 GCC's own fence is no instruction, and its assembler
 * lacks the C66x's MFENCE, so that is given by its code. It is issued twice, as in TI's own
 * Cache_wait, for an erratum of the silicon. */
#ifndef FOFB_BARRIER
#if defined(WITH_GCC_FOR_C6000)
#define FOFB_BARRIER() __asm__ volatile(".word 0x10008000\n\t.word 0x10008000" ::: "memory")
#elif defined(WITH_GCC)
#define FOFB_BARRIER() __sync_synchronize()
#elif defined(_TMS320C6600)
#define FOFB_BARRIER() do { _mfence(); _mfence(); } while (0)
#else
#error "define FOFB_BARRIER() as this compiler's memory fence"
#endif
#endif

/* Between cores whose caches are not coherent, the firmware defines these two. The first writes
 * a range back to memory, and the second drops it from the cache. Each returns when that is done.
 * The ranges are whole cache lines. */
#ifndef FOFB_WRITE_BACK
#define FOFB_WRITE_BACK(address, bytes) ((void)(address), (void)(bytes))
#define FOFB_INVALIDATE(address, bytes) ((void)(address), (void)(bytes))
#endif

/* These access a word that another core may access at the same time. */
#if defined(WITH_GCC) && !defined(WITH_GCC_FOR_C6000)
#define FOFB_STORE(word, value) __atomic_store_n(word, value, __ATOMIC_RELEASE)
#define FOFB_LOAD(word) __atomic_load_n(word, __ATOMIC_ACQUIRE)
#else
#define FOFB_STORE(word, value) (*(word) = (value))
#define FOFB_LOAD(word) (*(word))
#endif

/* A KERNEL is a function that loops over its restrict arrays, and EACH runs statements for every i
 * below `count`. They are for GCC on the C6000, which overlaps a loop's iterations only if the
 * function stays whole. It pipelines a short `for` over integers by itself, but floating point must
 * be written out several times, as EACH does. A choice between two values holds it up. */
#ifdef WITH_GCC_FOR_C6000
#define KERNEL static __attribute__((noipa, unused))
#define EACH(i, count, ...)                                                                        \
    do {                                                                                           \
        size_t i = 0;                                                                              \
        for (size_t fours = (count) / 4; fours > 0; fours--)                                       \
            _Pragma("GCC unroll 4") for (size_t turn = 0; turn < 4; turn++, i++) { __VA_ARGS__; }  \
        for (; i < (count); i++) { __VA_ARGS__; }                                                  \
    } while (0)
#else
#define KERNEL static inline
#define EACH(i, count, ...) for (size_t i = 0; i < (count); i++) { __VA_ARGS__; }
#endif

/* PIPELINED(type, name, parameters) begins a kernel that a lane runs, and that GCC on the C6000 is
 * too slow with. It gets the assembly of fofb_c6000_loops.c instead, unless FOFB_NO_ASSEMBLY is
 * defined. So a change to such a kernel must also be made in tools/dsp/loops.txt. */
#if defined(WITH_GCC_FOR_C6000) && defined(_TMS320C6740) && !defined(FOFB_NO_ASSEMBLY)
#define WITH_ASSEMBLY
#ifndef PLAIN_KERNEL /* `make dsp` keeps the plain C, to compare the assembly with */
#define PLAIN_KERNEL static inline
#endif
#define PIPELINED(type, name, ...)                                                                 \
    type name(__VA_ARGS__) __asm__("fofb_pipelined_" #name);                                       \
    PLAIN_KERNEL type fofb_plain_##name(__VA_ARGS__)
#else
#define PIPELINED(type, name, ...) KERNEL type name(__VA_ARGS__)
#endif

/* Defines the function `name`, which returns an int, to call `body`. On a PC the body is compiled
 * twice, and the processor decides which copy runs. */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(FOFB_NO_DISPATCH)
#define VECTORISED_WITH(name, body, parameters, arguments)                                         \
    __attribute__((target("avx2,fma"), flatten)) static int body##_avx2 parameters                 \
    {                                                                                              \
        return body arguments;                                                                     \
    }                                                                                              \
    int name parameters                                                                            \
    {                                                                                              \
        const int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");      \
        return has_avx2 ? body##_avx2 arguments : body arguments;                                  \
    }
#else
#define VECTORISED_WITH(name, body, parameters, arguments)                                         \
    int name parameters                                                                            \
    {                                                                                              \
        return body arguments;                                                                     \
    }
#endif
#define VECTORISED(name, body) VECTORISED_WITH(name, body, (fofb *self), (self))
#define VECTORISED_FILTER(name, body) VECTORISED_WITH(name, body, (controller *c), (c))

#endif
