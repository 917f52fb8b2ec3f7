/* The simulator watches for the functions of scene.h. The rest stand in for the compiler's library,
 * and are counted like any other code. A runtime that needs more of it does not link. */
#include "scene.h"

void work_begins(uint32_t core, int excited) {}
void work_ends(void) {}
void phase_ends(const char *name, uint32_t hash) {}
void leave_uncached(const volatile void *address, size_t bytes) {}
void invalidate(const volatile void *address, size_t bytes) {}
void write_back(const volatile void *address, size_t bytes) {}

void *memset(void *to, int byte, size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        ((char *)to)[i] = (char)byte;
    return to;
}

/* The compiler lets the rest use only a few registers. This one assigns a structure: it copies A6
 * bytes from B4 to A4, at a word in each cycle, as GCC's own does. */
__asm__(".text\n.globl __c6xabi_strasgi_64plus\n__c6xabi_strasgi_64plus:\n"
        "shru .s2x A6, 2, B31\n|| mv .s1 A4, A30\n|| mv .d2 B4, B30\n"
        "mvc .s2 B31, ILC\nnop 3\nsploop 1\n"
        "ldw .d2t2 *B30++[1], B31\nnop 4\nmv .l1x B31, A31\n"
        "spkernel 6, 0\n|| stw .d1t1 A31, *A30++[1]\n"
        "bnop .s2 B3, 5\n");

/* Long division of A4 by B4, which must be below 2^31, a bit at a time. It leaves the quotient in
 * B31 and the remainder in B30. */
#define DIVIDE(name, results)                                                                      \
    __asm__(".text\n.globl " #name "\n" #name ":\n"                                                \
            "mv .l2x A4, B31\n|| zero .d2 B30\n"                                                   \
            ".rept 32\n"                                                                           \
            "shru .s2 B31, 31, B2\n|| add .l2 B30, B30, B30\n|| add .d2 B31, B31, B31\n"           \
            "or .l2 B30, B2, B30\n"                                                                \
            "cmpltu .l2 B30, B4, B1\n"                                                             \
            "[!B1] sub .l2 B30, B4, B30\n|| [!B1] or .s2 1, B31, B31\n"                            \
            ".endr\n" results "\nbnop .s2 B3, 5\n")
DIVIDE(__c6xabi_divu, "mv .l1x B31, A4");
DIVIDE(__c6xabi_remu, "mv .l1x B30, A4");
DIVIDE(__c6xabi_divremu, "mv .l1x B31, A4\nmv .l1x B30, A5");
