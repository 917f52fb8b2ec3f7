/* The copy that the runtime and the host's driver both use. */
#include "fofb_private.h"

void fofb_copy_words(volatile uint32_t *to, const volatile uint32_t *from, size_t count)
{
    for (size_t i = 0; i < count; i++)
        to[i] = from[i];
    FOFB_BARRIER();
}
