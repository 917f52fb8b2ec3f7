/* Plays the scene on the PC, for results to compare the simulator's with. */
#include <stdio.h>

#include "scene.h"

void work_begins(uint32_t core, int excited) {}
void work_ends(void) {}
void leave_uncached(const volatile void *address, size_t bytes) {}
void invalidate(const volatile void *address, size_t bytes) {}
void write_back(const volatile void *address, size_t bytes) {}

void phase_ends(const char *name, uint32_t hash)
{
    printf("{\"name\": \"%s\", \"hash\": %u}\n", name, hash);
}

int main(void)
{
    scene();
}
