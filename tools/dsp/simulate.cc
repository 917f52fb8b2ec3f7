// simulate LISTING IMAGE: runs the function `scene`, and prints a line of JSON for each phase.
// One simulated core does the work of all in turn. The scene's calls of the functions in scene.h
// start and stop the clock, and say whose work it is.
#include "core.h"

enum { RETURN_ADDRESS = B0 + 3, STACK_POINTER = B0 + 15, FIRST = A0 + 4, SECOND = B0 + 4 };
const uint64_t MOST_CYCLES = 8000000000; // a scene that takes longer is stuck

// What one core did in one call: a sample, or a control core's block.
struct Work {
    uint32_t core = 0, excited = 0, stack_bytes = 0;
    uint64_t cycles = 0, cache_misses = 0, window_reads = 0, cache_operations = 0;
    std::vector<uint64_t> by_function;

    void print(const Program &program) const
    {
        printf(R"({"core": %u, "excited": %u, "cycles": %lu, "cache_misses": %lu, )"
               R"("window_reads": %lu, "cache_operations": %lu, "stack_bytes": %u, "profile": {)",
               core, excited, cycles, cache_misses, window_reads, cache_operations, stack_bytes);
        std::map<std::string, uint64_t> by_name; // static functions may share one
        for (size_t f = 0; f < by_function.size(); f++)
            if (by_function[f])
                by_name[program.functions[f]] += by_function[f];
        const char *comma = "";
        for (const auto &[name, count] : by_name)
            printf(R"(%s"%s": %lu)", comma, name.c_str(), count), comma = ", ";
        printf("}}");
    }
};

// Keeps each core's longest work with an excitation, and its longest without.
struct Phase {
    std::map<std::pair<uint32_t, uint32_t>, Work> longest;

    void add(const Work &work)
    {
        Work &kept = longest[{work.core, work.excited}];
        const uint32_t stack_bytes = std::max(kept.stack_bytes, work.stack_bytes);
        if (work.cycles > kept.cycles)
            kept = work;
        kept.stack_bytes = stack_bytes;
    }

    void print(const char *name, uint32_t hash, const Program &program) const
    {
        printf(R"({"name": "%s", "hash": %u, "longest": [)", name, hash);
        const char *comma = "";
        for (const auto &each : longest) {
            fputs(comma, stdout);
            each.second.print(program);
            comma = ", ";
        }
        puts("]}");
    }
};

int main(int argc, char **argv)
{
    if (argc != 3)
        fail("usage: simulate LISTING IMAGE");
    const Program program(argv[1]);
    const auto &at = program.addresses;
    const uint32_t begins = at.at("work_begins"), ends = at.at("work_ends");
    const uint32_t phase_ends = at.at("phase_ends"), leave_uncached = at.at("leave_uncached");
    const uint32_t invalidate = at.at("invalidate"), write_back = at.at("write_back"), finish = ~0u;
    static Core core;
    Caches &caches = core.caches;
    std::ifstream(argv[2], std::ios::binary).read((char *)core.memory.data(), core.memory.size());
    core.pc = at.at("scene");
    core.reg[RETURN_ADDRESS] = finish;
    core.reg[STACK_POINTER] = core.memory.size() - 64;

    Phase phase;
    Work work;
    uint32_t stack_top = 0; // 0 while no work is being counted
    while (core.pc != finish) {
        const uint32_t pc = core.pc, first = core.reg[FIRST], second = core.reg[SECOND];
        if (pc == begins) {
            work = {first, second != 0};
            work.by_function.resize(program.functions.size());
            caches.core = first;
            caches.misses = caches.uncached_reads = 0;
            stack_top = core.reg[STACK_POINTER];
        } else if (pc == ends) {
            work.cache_misses = caches.misses;
            work.window_reads = caches.uncached_reads;
            phase.add(work);
            caches.core = Caches::NOBODY;
            stack_top = 0;
        } else if (pc == phase_ends) {
            phase.print((char *)&core.memory.at(first), second, program);
            phase = {};
        } else if (pc == leave_uncached) {
            caches.leave_uncached(first, second);
        } else if (pc == invalidate) {
            caches.invalidate(first, second);
        }
        const uint64_t cycle = core.cycle;
        core.run_packet(program.code);
        if (stack_top) {
            work.cycles += core.cycle - cycle;
            work.cache_operations += pc == invalidate || pc == write_back;
            work.by_function[program.code[pc / 4].function] += core.cycle - cycle;
            work.stack_bytes = std::max(work.stack_bytes, stack_top - core.reg[STACK_POINTER]);
        }
        if (core.cycle > MOST_CYCLES)
            fail("the scene does not end");
    }
}
