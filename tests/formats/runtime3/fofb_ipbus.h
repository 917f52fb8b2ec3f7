/* An IPbus 2.0 target for the window: freestanding C99, with no sockets of its own.
 *
 * It touches nothing of the runtime but the window, so it may run on another core. It lets a host
 * read the whole window, and write only the host's areas. There is no authentication.
 */
#ifndef FOFB_IPBUS_H
#define FOFB_IPBUS_H

#include <stddef.h>
#include <stdint.h>

#define FOFB_IPBUS_PORT 50001
#define FOFB_IPBUS_BYTES 1472 /* the largest datagram, either way */

typedef struct fofb_ipbus fofb_ipbus;

/* The memory that fofb_ipbus_start needs, in bytes. It is under 8 kB. */
size_t fofb_ipbus_bytes(void);

/* Serve the `words` words at `window`, from word address `base`. `memory` is aligned for a pointer.
 * The window need not have been formatted yet. */
fofb_ipbus *fofb_ipbus_start(void *memory, volatile uint32_t *window, uint32_t words, uint32_t base);

/* Act on one UDP datagram. Returns the length of the reply for its sender, or 0 for no reply.
 * `*reply` then points at it, until the next call. */
size_t fofb_ipbus_answer(fofb_ipbus *self, const uint8_t *request, size_t bytes,
                         const uint8_t **reply);

#endif
