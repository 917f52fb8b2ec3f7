/* What the scene needs of the machine that plays it. */
#include <stdint.h>

void scene(void);

void sample_begins(void);
void sample_ends(void);
/* `hash` is of every output so far, or 0 if the phase has not done what its name says. */
void phase_ends(const char *name, uint32_t hash);
