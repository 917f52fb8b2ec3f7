/* What the runtime and its glue need of the chip. fofb_port.c provides it for a C6678. */
#ifndef FOFB_PORT_H
#define FOFB_PORT_H

#include <stddef.h>
#include <stdint.h>

/* These act on every cache line that the range touches, and return when that is done. */
void fofb_port_write_back(const volatile void *address, size_t bytes);
void fofb_port_invalidate(const volatile void *address, size_t bytes);
#define FOFB_WRITE_BACK(address, bytes) fofb_port_write_back(address, bytes)
#define FOFB_INVALIDATE(address, bytes) fofb_port_invalidate(address, bytes)

/* Returns the address at which every core reaches `core`'s copy of a variable in L2, and lets the
 * calling core cache it. */
void *fofb_port_reach(uint32_t core, void *local);

/* Each core has its own count of cycles, which stands still until it is started. */
void fofb_port_start_clock(void);
uint32_t fofb_port_clock(void);

#endif
