// One C674x core. Its pipeline is exposed: an instruction's result lands a fixed number of cycles
// after it issues, and nothing waits for it. So wrong latencies here give wrong outputs.
#pragma once

#include <cstring>

#include "caches.h"
#include "listing.h"

template <class To, class From> To bits_as(From from)
{
    To to;
    static_assert(sizeof to == sizeof from);
    memcpy(&to, &from, sizeof to);
    return to;
}

inline int32_t saturated(int64_t value)
{
    return std::clamp<int64_t>(value, INT32_MIN, INT32_MAX);
}

class Core {
  public:
    std::vector<uint8_t> memory = std::vector<uint8_t>(1 << 24);
    uint32_t reg[REGISTERS + 1] = {}, pc = 0;
    uint64_t cycle = 0;
    Caches caches;

    // Runs the instructions that issue together at pc, with any pipelined loop that they start.
    void run_packet(const std::vector<Instruction> &code)
    {
        if (pc / 4 + 1 >= code.size())
            fail("a branch left the program");
        const Instruction *first = &code[pc / 4], *end = first + 1;
        while (end->parallel)
            end++;
        pc += 4 * (end - first);
        idle = interval = 0;
        for (; first < end; first++)
            execute(*first);
        for (int waited = 0; waited <= idle; waited++)
            if (tick())
                break;
        if (interval)
            run_loop(end);
    }

  private:
    enum { AHEAD = 16, LOAD_LATENCY = 5, BRANCH_LATENCY = 6 };
    struct Write {
        uint32_t where, bytes;
        uint64_t value;
    };
    struct Landing { // what takes effect as a cycle begins
        Write registers[32], stores[8];
        int register_count, store_count;
        bool branches;
        uint32_t target;
    } landings[AHEAD] = {};
    int idle = 0;     // cycles for which nothing issues after this packet
    int interval = 0; // between the iterations of a loop that this packet starts

    Landing &landing(int latency) { return landings[(cycle + latency) % AHEAD]; }

    // Returns whether a branch has landed.
    bool tick()
    {
        Landing &now = landings[++cycle % AHEAD];
        for (int i = 0; i < now.store_count; i++)
            memcpy(&memory[now.stores[i].where], &now.stores[i].value, now.stores[i].bytes);
        for (int i = 0; i < now.register_count; i++)
            reg[now.registers[i].where] = now.registers[i].value;
        now.register_count = now.store_count = 0;
        if (!now.branches)
            return false;
        now.branches = false;
        pc = now.target;
        return true;
    }

    // The body runs up to SPKERNEL, and a new iteration starts every `interval` cycles. The code
    // after it waits for the last to finish, though a chip may start on it sooner.
    void run_loop(const Instruction *next)
    {
        std::vector<std::pair<const Instruction *, const Instruction *>> body; // for each cycle
        for (bool last = false; !last;) {
            const Instruction *first = next;
            int cycles = 1;
            do {
                cycles = next->op == op_nop ? std::max(1, next->operands[0].value) : cycles;
                last |= next->op == op_spkernel;
                pc += 4;
            } while ((++next)->parallel);
            body.emplace_back(first, next);
            body.resize(body.size() + cycles - 1);
        }
        const int iterations = reg[ILC], length = body.size(), step = interval;
        const int cycles = iterations ? (iterations - 1) * step + length : 0;
        for (int now = 0; now < cycles; now++) {
            const int newest = std::min(now / step, iterations - 1);
            for (int at = now - newest * step; at < length && at <= now; at += step)
                for (const Instruction *i = body[at].first; i < body[at].second; i++)
                    execute(*i);
            tick();
        }
    }

    uint32_t word(const Operand &o) const { return o.kind == o.CONSTANT ? o.value : reg[o.reg]; }
    uint64_t pair(const Operand &o) const { return reg[o.reg] | (uint64_t)reg[o.reg + 1] << 32; }

    void write(int number, uint32_t value, int latency)
    {
        Landing &then = landing(latency);
        then.registers[then.register_count++] = {(uint32_t)number, 4, value};
    }

    void write(const Operand &to, uint64_t value, int latency)
    {
        write(to.reg, value, latency);
        if (to.kind == to.PAIR)
            write(to.reg + 1, value >> 32, latency);
    }

    uint32_t address_of(const Operand &o, uint32_t bytes, bool aligned)
    {
        const uint32_t offset = o.index == NO_REGISTER ? o.value : reg[o.index];
        const uint32_t moved = reg[o.reg] + o.sign * offset * (o.scaled ? bytes : 1);
        const uint32_t address = o.update == o.AFTER ? reg[o.reg] : moved;
        if (o.update != o.KEEP)
            write(o.reg, moved, 1);
        if (address > memory.size() - bytes || (aligned && address % bytes))
            fail("bad address " + std::to_string(address) + " before " + std::to_string(pc));
        return address;
    }

    template <class T> void load(const Instruction &i, bool aligned = true)
    {
        const uint32_t address = address_of(i.operands[0], sizeof(T), aligned);
        T value;
        memcpy(&value, &memory[address], sizeof value);
        caches.read(address);
        write(i.operands[1], value, LOAD_LATENCY);
    }

    void store(const Instruction &i, uint32_t bytes, bool aligned = true)
    {
        Landing &then = landing(1);
        const uint32_t address = address_of(i.operands[1], bytes, aligned);
        then.stores[then.store_count++] = {address, bytes, pair(i.operands[0])};
    }

    void branch(uint32_t target)
    {
        landing(BRANCH_LATENCY).branches = true;
        landing(BRANCH_LATENCY).target = target;
    }

    void execute(const Instruction &i)
    {
        const Operand *o = i.operands, &last = o[std::max(i.count, 1) - 1];
        if (i.op == op_bnop || i.op == op_addkpc) // these wait whatever their condition
            idle = std::max(idle, last.value);
        if (i.condition != NO_REGISTER && (reg[i.condition] == 0) != i.if_zero)
            return;

        const uint32_t x = word(o[0]), y = word(o[1]), shift = y & 63;
        const int32_t sx = x, sy = y;
        const auto f = [&](int n) { return bits_as<float>(reg[o[n].reg]); };
        const auto d = [&](int n) { return bits_as<double>(pair(o[n])); };
        const auto field = [&] { return (uint32_t)((2ull << word(o[2])) - (1ull << y)); };
        // Each takes a result and its latency.
        const auto integer = [&](uint64_t value, int cycles = 1) { write(last, value, cycles); };
        const auto single = [&](float v, int cycles) { integer(bits_as<uint32_t>(v), cycles); };
        const auto twofold = [&](double v, int cycles) { integer(bits_as<uint64_t>(v), cycles); };

        switch (i.op) {
        case op_nop: idle = std::max(idle, sx - 1); return;
        case op_mfence:
        case op_spkernel: return;
        case op_sploop: interval = x; return;
        case op_b:
        case op_bnop: return branch(x);
        case op_callp: branch(x), idle = BRANCH_LATENCY - 1; return integer(pc);
        case op_addkpc: return write(o[1], x, 1);

        case op_mvc:
        case op_mvk: return integer(x);
        case op_mvkh: return integer((x & 0xFFFF0000) | (y & 0xFFFF));
        case op_mvd: return integer(x, 4);
        case op_dmv: return integer((uint64_t)x << 32 | y);
        case op_add:
        case op_addk:
        case op_addab: return integer(x + y);
        case op_addah: return integer(x + 2 * y);
        case op_addaw: return integer(x + 4 * y);
        case op_addad: return integer(x + 8 * y);
        case op_addu: return integer((uint64_t)x + y);
        case op_sub:
        case op_subab: return integer(x - y);
        case op_subah: return integer(x - 2 * y);
        case op_subaw: return integer(x - 4 * y);
        case op_subu: return integer(((uint64_t)x - y) & 0xFFFFFFFFFF);
        case op_ssub: return integer(saturated((int64_t)sx - sy));
        case op_abs: return integer(saturated(std::abs((int64_t)sx)));
        case op_and: return integer(x & y);
        case op_andn: return integer(x & ~y);
        case op_or: return integer(x | y);
        case op_xor: return integer(x ^ y);
        case op_shl: return integer((uint64_t)x << shift);
        case op_shru: return integer((uint64_t)x >> shift);
        case op_shr: return integer((int64_t)sx >> shift);
        case op_rotl: return integer(x << (y & 31) | x >> (-y & 31), 2);
        case op_ext: return integer((int32_t)(x << y) >> word(o[2]));
        case op_extu: return integer(x << y >> word(o[2]));
        case op_set: return integer(x | field());
        case op_clr: return integer(x & ~field());
        case op_cmpeq: return integer(x == y);
        case op_cmpgt: return integer(sx > sy);
        case op_cmplt: return integer(sx < sy);
        case op_cmpgtu: return integer(x > y);
        case op_cmpltu: return integer(x < y);
        case op_mpy: return integer((int16_t)x * (int16_t)y, 2);
        case op_mpyu: return integer((x & 0xFFFF) * (y & 0xFFFF), 2);
        case op_mpy32: return integer((int64_t)sx * sy, 4);
        case op_mpy32u: return integer((uint64_t)x * y, 4);

        case op_ldb: return load<int8_t>(i);
        case op_ldbu: return load<uint8_t>(i);
        case op_ldh: return load<int16_t>(i);
        case op_ldhu: return load<uint16_t>(i);
        case op_ldw: return load<uint32_t>(i);
        case op_lddw: return load<uint64_t>(i);
        case op_ldnw: return load<uint32_t>(i, false);
        case op_ldndw: return load<uint64_t>(i, false);
        case op_stb: return store(i, 1);
        case op_sth: return store(i, 2);
        case op_stw: return store(i, 4);
        case op_stdw: return store(i, 8);
        case op_stnw: return store(i, 4, false);
        case op_stndw: return store(i, 8, false);

        case op_addsp: return single(f(0) + f(1), 4);
        case op_subsp: return single(f(0) - f(1), 4);
        case op_mpysp: return single(f(0) * f(1), 4);
        case op_abssp: return integer(x & 0x7FFFFFFF);
        case op_cmpeqsp: return integer(f(0) == f(1));
        case op_cmpgtsp: return integer(f(0) > f(1));
        case op_cmpltsp: return integer(f(0) < f(1));
        case op_adddp: return twofold(d(0) + d(1), 7);
        case op_subdp: return twofold(d(0) - d(1), 7);
        case op_mpydp: return twofold(d(0) * d(1), 10);
        case op_mpyspdp: return twofold(f(0) * d(1), 7);
        case op_mpysp2dp: return twofold((double)f(0) * f(1), 5);
        case op_absdp: return twofold(std::abs(d(0)), 2);
        case op_cmpeqdp: return integer(d(0) == d(1), 2);
        case op_cmpgtdp: return integer(d(0) > d(1), 2);
        case op_cmpltdp: return integer(d(0) < d(1), 2);
        // The reciprocals are estimates, with 8 bits of mantissa.
        case op_rcpsp: return integer(bits_as<uint32_t>(1 / f(0)) & 0xFFFF8000);
        case op_rcpdp: return integer(bits_as<uint64_t>(1 / d(0)) & 0xFFFFF00000000000, 2);
        case op_spdp: return twofold(f(0), 2);
        case op_dpsp: return single(d(0), 4);
        case op_intsp: return single(sx, 4);
        case op_intspu: return single(x, 4);
        case op_intdp: return twofold(sx, 5);
        case op_intdpu: return twofold(x, 5);
        case op_sptrunc: return integer((int32_t)f(0), 4);
        case op_dptrunc: return integer((int32_t)d(0), 4);
        case UNKNOWN: fail("unknown instruction before address " + std::to_string(pc));
        }
    }
};
