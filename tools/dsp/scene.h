/* What a scene needs of the machine that plays it. This is also included before each of the
 * runtime's files for the DSP, so that the simulator's caches see what the runtime invalidates. */
#ifndef SCENE_H
#define SCENE_H

#include <stddef.h>
#include <stdint.h>

void scene(void);

/* The work between these two is counted, as that of one core, which has a cache of its own. */
void work_begins(uint32_t core, int excited);
void work_ends(void);
/* `hash` is of all the results so far, or 0 if the phase has not done what its name says. */
void phase_ends(const char *name, uint32_t hash);

/* Reads of this range go past the caches, and are counted apart. */
void leave_uncached(const volatile void *address, size_t bytes);
void invalidate(const volatile void *address, size_t bytes);
void write_back(const volatile void *address, size_t bytes);

#define FOFB_INVALIDATE invalidate
#define FOFB_WRITE_BACK write_back

#endif
