/* The simulator watches for the first three of these. The rest stand in for the compiler's library,
 * and are counted like any other code. A runtime that needs more of it does not link. */
#include <stddef.h>

#include "scene.h"

void sample_begins(void) {}
void sample_ends(void) {}
void phase_ends(const char *name, uint32_t hash) { (void)name, (void)hash; }

void *memset(void *to, int byte, size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        ((char *)to)[i] = (char)byte;
    return to;
}

/* Assigns a structure. */
void __c6xabi_strasgi_64plus(uint32_t *restrict to, const uint32_t *restrict from, size_t bytes)
{
    for (size_t i = 0; i < bytes / 4; i++)
        to[i] = from[i];
}
