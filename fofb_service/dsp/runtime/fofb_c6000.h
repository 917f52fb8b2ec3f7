/* The inner loop of a matrix's product, scheduled by hand for GCC on a C674x or C66x.
 *
 * It gives the same bits as the plain C beside its caller, which `make dsp` checks, and which
 * -DFOFB_NO_ASSEMBLY selects. It uses SPLOOP: the body is written for one iteration, and the core
 * starts another every few cycles. A result lands a fixed time after its instruction: 5 cycles for
 * a load, and 4 for MPYSP and ADDSP.
 */
#ifndef FOFB_C6000_H
#define FOFB_C6000_H

#include "fofb_private.h"

#ifdef WITH_ASSEMBLY

#define LINE(text) "\t" text "\n"
#define WITH(text) "||\t" text "\n" /* issues in the same cycle as the line before */
#define BEGIN_LOOP(interval) LINE("mvc .s2 %[count], ILC") LINE("nop 3") LINE("sploop " #interval)
#define SCRATCH "A16", "A17", "A18", "A19", "A20", "A21", "B16", "B17", "B18", "B19", "B20", "B21"

#define LOAD_ROWS(a, b, high, low)                                                                 \
    "lddw .d1t1 *+%[even][" #a "], A" #high ":A" #low "\n"                                         \
    WITH("lddw .d2t2 *+%[odd][" #b "], B" #high ":B" #low)
#define MULTIPLY(n) "mpysp .m1 A" #n ", A20, A21\n" WITH("mpysp .m2 B" #n ", B20, B21")
#define ADD(a, b)                                                                                  \
    "addsp .l1 %[e" #a "], A21, %[e" #a "]\n" WITH("addsp .l2 %[o" #b "], B21, %[o" #b "]")
#define SUMS(n) [e##n] "=&a"(even[n]), [o##n] "=&b"(odd[n])
#define CLEAR(n) LINE("zero .l1 %[e" #n "]") WITH("zero .l2 %[o" #n "]")

/* For a tile of eight rows, the sums over `pairs` even columns and as many odd ones: two products
 * in every cycle. Side A has the even columns. Side B starts at row 4, so that the two never read
 * one bank of the memory at once. */
static inline void sum_pairs(float *even, float *odd, const float *rows, const float *x,
                             size_t pairs)
{
    const float *odd_rows = rows + TILE, *odd_x = x + 1;
    __asm__(CLEAR(0) CLEAR(1) CLEAR(2) CLEAR(3) CLEAR(4) CLEAR(5) CLEAR(6) CLEAR(7)
            BEGIN_LOOP(8)
            LINE(LOAD_ROWS(0, 2, 17, 16))
            LINE("ldw .d1t1 *%[even_x]++[2], A20") WITH("ldw .d2t2 *%[odd_x]++[2], B20")
            LINE(LOAD_ROWS(1, 3, 19, 18))
            LINE("nop 1")
            LINE(LOAD_ROWS(2, 0, 17, 16))
            LINE("nop 1")
            LINE(MULTIPLY(16)) WITH(LOAD_ROWS(3, 1, 19, 18))
            LINE(MULTIPLY(17)) WITH("addk .s1 %[step], %[even]") WITH("addk .s2 %[step], %[odd]")
            LINE(MULTIPLY(18))
            LINE(MULTIPLY(19))
            LINE(MULTIPLY(16)) WITH(ADD(0, 4))
            LINE(MULTIPLY(17)) WITH(ADD(1, 5))
            LINE(MULTIPLY(18)) WITH(ADD(2, 6))
            LINE(MULTIPLY(19)) WITH(ADD(3, 7))
            LINE(ADD(4, 0))
            LINE(ADD(5, 1))
            LINE(ADD(6, 2))
            LINE("spkernel 1, 2") WITH(ADD(7, 3))
            LINE("nop 4")
            : SUMS(0), SUMS(1), SUMS(2), SUMS(3), SUMS(4), SUMS(5), SUMS(6), SUMS(7),
              [even] "+&a"(rows), [odd] "+&b"(odd_rows), [even_x] "+&a"(x), [odd_x] "+&b"(odd_x)
            : [count] "b"(pairs), [step] "n"(2 * TILE * sizeof *rows)
            : SCRATCH, "memory");
}

#endif
#endif
