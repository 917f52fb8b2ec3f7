// simulate LISTING IMAGE: runs the function `scene`, and prints a line of JSON for each phase.
// The scene's calls of the functions in scene.h start and stop the clock.
#include "core.h"

enum { RETURN_ADDRESS = B0 + 3, STACK_POINTER = B0 + 15, FIRST = A0 + 4, SECOND = B0 + 4 };
const uint64_t MOST_CYCLES = 4000000000; // a scene that takes longer is stuck

struct Sample {
    uint64_t cycles = 0, cache_misses = 0;
    std::vector<uint64_t> by_function;
};

struct Phase {
    uint64_t samples = 0, cycles = 0;
    uint32_t stack_bytes = 0;
    Sample worst;

    void add(const Sample &sample)
    {
        samples++;
        cycles += sample.cycles;
        if (sample.cycles > worst.cycles)
            worst = sample;
    }

    void print(const char *name, uint32_t hash, const Program &program) const
    {
        printf(R"({"name": "%s", "hash": %u, "mean": %lu, "worst": %lu, "cache_misses": %lu, )"
               R"("stack_bytes": %u, "profile": [)",
               name, hash, samples ? cycles / samples : 0, worst.cycles, worst.cache_misses,
               stack_bytes);
        const char *comma = "";
        for (size_t f = 0; f < worst.by_function.size(); f++) {
            if (worst.by_function[f]) {
                const char *function = program.functions[f].c_str();
                printf(R"(%s[%lu, "%s"])", comma, worst.by_function[f], function);
                comma = ", ";
            }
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
    const uint32_t begins = at.at("sample_begins"), ends = at.at("sample_ends");
    const uint32_t phase_ends = at.at("phase_ends"), finish = ~0u;
    static Core core;
    std::ifstream(argv[2], std::ios::binary).read((char *)core.memory.data(), core.memory.size());
    core.pc = at.at("scene");
    core.reg[RETURN_ADDRESS] = finish;
    core.reg[STACK_POINTER] = core.memory.size() - 64;

    Phase phase;
    Sample sample;
    uint32_t stack_top = 0; // 0 between samples
    while (core.pc != finish) {
        const uint32_t pc = core.pc;
        if (pc == begins) {
            sample = {0, 0, std::vector<uint64_t>(program.functions.size())};
            stack_top = core.reg[STACK_POINTER];
        } else if (pc == ends) {
            phase.add(sample);
            stack_top = 0;
        } else if (pc == phase_ends) {
            phase.print((char *)&core.memory.at(core.reg[FIRST]), core.reg[SECOND], program);
            phase = {};
        }
        const uint64_t cycle = core.cycle, misses = core.cache_misses;
        core.run_packet(program.code);
        if (stack_top) {
            sample.cycles += core.cycle - cycle;
            sample.cache_misses += core.cache_misses - misses;
            sample.by_function[program.code[pc / 4].function] += core.cycle - cycle;
            phase.stack_bytes = std::max(phase.stack_bytes, stack_top - core.reg[STACK_POINTER]);
        }
        if (core.cycle > MOST_CYCLES)
            fail("the scene does not end");
    }
}
