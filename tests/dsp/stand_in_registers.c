/* Runs fofb_port.c as TI's compiler would see it, with memory where the C6678 has its registers.
 * At each fence it prints the registers that have been written, and clears them. */
#define _DEFAULT_SOURCE
#include <c6x.h>
#include <stdio.h>
#include <sys/mman.h>

#include "fofb_port.h"

static const uintptr_t pages[] = {0x01844000, 0x01848000, 0x08000000};
enum { PAGES = 3, PAGE_BYTES = 4096, WERE_ENABLED = 5 };
unsigned TSCL;

unsigned _disable_interrupts(void)
{
    printf("disable ");
    return WERE_ENABLED;
}

void _restore_interrupts(unsigned state)
{
    puts(state == WERE_ENABLED ? "restore" : "restore another state");
}

void _mfence(void)
{
    for (int p = 0; p < PAGES; p++)
        for (uintptr_t address = pages[p]; address < pages[p] + PAGE_BYTES; address += 4) {
            uint32_t *word = (uint32_t *)address;
            if (*word)
                printf("%x=%x ", (unsigned)address, *word);
            *word = 0;
        }
    printf("fence ");
}

int main(void)
{
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;

    for (int p = 0; p < PAGES; p++)
        if (mmap((void *)pages[p], PAGE_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED)
            return 1;
    fofb_port_write_back((void *)0x0C000040, 0x40000); /* more than one operation can count */
    fofb_port_write_back((void *)0x0C000041, 0);
    fofb_port_invalidate((void *)0x0C000006, 4); /* parts of two words */
    printf("%x\n", (unsigned)(uintptr_t)fofb_port_reach(3, (void *)0x00800100));
    return 0;
}
