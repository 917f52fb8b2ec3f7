// Each core's first level of data cache: 32 kB in two ways, with lines of 64 bytes that only a read
// brings. They hold no data, and only count the reads that would have to wait.
#pragma once

#include <cstdint>

class Caches {
  public:
    enum { CORES = 8, NOBODY = CORES }; // the scene's own reads go through a spare cache
    int core = NOBODY;
    uint64_t misses = 0, uncached_reads = 0;

    void leave_uncached(uint32_t address, uint32_t bytes)
    {
        uncached_start = address;
        uncached_bytes = bytes;
    }

    void read(uint32_t address)
    {
        const uint32_t line = address / LINE_BYTES;
        uint32_t *ways = lines[core][line % SETS];
        if (ways[0] == line)
            return;
        if (address - uncached_start < uncached_bytes) {
            uncached_reads++;
            return;
        }
        misses += ways[1] != line;
        ways[1] = ways[0];
        ways[0] = line;
    }

    void invalidate(uint32_t address, uint32_t bytes)
    {
        for (uint32_t line = address / LINE_BYTES; line * LINE_BYTES < address + bytes; line++) {
            uint32_t *ways = lines[core][line % SETS];
            if (ways[0] == line)
                ways[0] = ways[1], ways[1] = EMPTY;
            else if (ways[1] == line)
                ways[1] = EMPTY;
        }
    }

  private:
    enum { LINE_BYTES = 64, SETS = 256, EMPTY = 0 }; // line 0 is code
    uint32_t lines[CORES + 1][SETS][2] = {};         // the one that was used last comes first
    uint32_t uncached_start = 0, uncached_bytes = 0;
};
