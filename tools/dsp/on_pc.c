/* Plays the scene on the PC, for outputs to compare the simulator's with. */
#include <stdio.h>

#include "scene.h"

void sample_begins(void) {}
void sample_ends(void) {}

void phase_ends(const char *name, uint32_t hash)
{
    printf("{\"name\": \"%s\", \"hash\": %u}\n", name, hash);
}

int main(void)
{
    scene();
}
