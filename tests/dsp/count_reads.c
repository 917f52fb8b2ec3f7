/* Counts the runtime's reads of the window. The runtime is compiled with -fsanitize=thread, which
 * makes it report every access to these functions; the sanitizer's own library is not linked. */
#include <stddef.h>

const char *window_start, *window_end;
long window_reads;

void __tsan_read_range(const char *at, size_t bytes)
{
    if (at >= window_start && at < window_end)
        window_reads += (long)(bytes + 3) / 4;
}

#define HOOKS(bytes)                                                                               \
    void __tsan_read##bytes(const char *at) { __tsan_read_range(at, bytes); }                      \
    void __tsan_write##bytes(void) {}
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)

void __tsan_write_range(void) {}
void __tsan_init(void) {}
void __tsan_func_entry(void) {}
void __tsan_func_exit(void) {}
void __tsan_atomic_thread_fence(void) {}
void __tsan_atomic32_store(volatile int *word, int value) { *word = value; }
int __tsan_atomic32_load(const volatile int *word) { return *word; }
