/* The port for a C6678 whose L2 is all SRAM, so that L1D is the only cache of data.
 *
 * It writes the registers itself, and so needs none of TI's libraries. The steps are those of
 * Cache_block in SYS/BIOS, with L1D's registers in place of L2's. */
#include "fofb_port.h"

#include "fofb_target.h"

#define REGISTER(address) ((volatile uint32_t *)(uintptr_t)(address))
#define L1DWBAR REGISTER(0x01844040) /* the address to write back; its count of words follows */
#define L1DIBAR REGISTER(0x01844048) /* the address to invalidate; likewise */
#define MAR REGISTER(0x01848000)     /* one word of attributes for each 16 MB */
#define XPFCMD REGISTER(0x08000300)  /* 1 empties the buffer that prefetches from MSMC */
#define PERMIT_CACHING 1u
#define MOST_WORDS 0xFF00u /* in one operation: whole lines, within the count's 16 bits */
#define GLOBAL_L2 0x10000000u

#ifdef WITH_GCC_FOR_C6000
static uint32_t disable_interrupts(void)
{
    __asm__ volatile("dint" ::: "memory");
    return 0;
}

static void restore_interrupts(uint32_t state)
{
    (void)state; /* the processor has kept it */
    __asm__ volatile("rint" ::: "memory");
}

void fofb_port_start_clock(void)
{
    __asm__ volatile("mvc .s2 %0, TSCL" : : "b"(0));
}

uint32_t fofb_port_clock(void)
{
    uint32_t cycles;
    __asm__ volatile("mvc .s2 TSCL, %0" : "=b"(cycles));
    return cycles;
}
#else
#include <c6x.h>
#define disable_interrupts _disable_interrupts
#define restore_interrupts _restore_interrupts

void fofb_port_start_clock(void)
{
    TSCL = 0;
}

uint32_t fofb_port_clock(void)
{
    return TSCL;
}
#endif

/* By an erratum, the core must make no other access to memory until the operation has ended. */
static void operate(volatile uint32_t *operation, const volatile void *address, size_t bytes)
{
    const uint32_t start = (uint32_t)(uintptr_t)address;
    uint32_t next = start & ~3u, left = bytes ? (start - next + (uint32_t)bytes + 3) / 4 : 0;

    while (left) {
        const uint32_t words = left < MOST_WORDS ? left : MOST_WORDS;
        const uint32_t interrupts = disable_interrupts();
        operation[0] = next;
        operation[1] = words;
        FOFB_BARRIER();
        restore_interrupts(interrupts);
        next += 4 * words;
        left -= words;
    }
}

void fofb_port_write_back(const volatile void *address, size_t bytes)
{
    operate(L1DWBAR, address, bytes);
}

void fofb_port_invalidate(const volatile void *address, size_t bytes)
{
    *XPFCMD = 1;
    operate(L1DIBAR, address, bytes);
}

/* Core n's L2 is at 0x1n800000. */
void *fofb_port_reach(uint32_t core, void *local)
{
    const uint32_t global = GLOBAL_L2 | core << 24 | (uint32_t)(uintptr_t)local;

    MAR[global >> 24] |= PERMIT_CACHING;
    FOFB_BARRIER();
    return (void *)(uintptr_t)global;
}
