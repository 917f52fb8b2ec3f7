// Reads a C6000 program from the text that `objdump -dz --no-show-raw-insn` prints.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <map>
#include <sstream>
#include <string>
#include <vector>

[[noreturn]] inline void fail(const std::string &why)
{
    fprintf(stderr, "simulate: %s\n", why.c_str());
    exit(1);
}

// The instructions that have been needed so far. Running any other is an error.
#define MNEMONICS(X)                                                                               \
    X(nop) X(mfence) X(b) X(bnop) X(callp) X(addkpc) X(sploop) X(spkernel) X(mvc) X(mvk) X(mvkh)   \
    X(dmv) X(add) X(addu) X(addk) X(sub) X(subu) X(abs) X(and) X(andn) X(or) X(xor) X(shl) X(shr)  \
    X(shru) X(rotl) X(ext) X(extu) X(set) X(clr) X(cmpeq) X(cmpgt) X(cmplt) X(cmpgtu) X(cmpltu)    \
    X(addab) X(addah) X(addaw) X(addad) X(subab) X(subah) X(subaw) X(mpy) X(mpyu) X(mpy32)         \
    X(mpy32u) X(ldb) X(ldbu) X(ldh) X(ldhu) X(ldw) X(ldnw) X(lddw) X(ldndw) X(stb) X(sth) X(stw)   \
    X(stnw) X(stdw) X(stndw) X(addsp) X(subsp) X(mpysp) X(abssp) X(rcpsp) X(cmpeqsp) X(cmpgtsp)    \
    X(cmpltsp) X(adddp) X(subdp) X(mpydp) X(mpyspdp) X(mpysp2dp) X(absdp) X(rcpdp) X(cmpeqdp)      \
    X(cmpgtdp) X(cmpltdp) X(spdp) X(dpsp) X(intsp) X(intspu) X(intdp) X(intdpu) X(sptrunc)         \
    X(dptrunc) X(ssub) X(mvd)
#define AS_ENUMERATOR(name) op_##name,
#define AS_ENTRY(name) {#name, op_##name},
enum Op { UNKNOWN, MNEMONICS(AS_ENUMERATOR) };

// Registers are numbered a0 to a31, b0 to b31, and then the counter of a pipelined loop.
enum { NO_REGISTER = -1, A0 = 0, B0 = 32, ILC = 64, REGISTERS };

struct Operand {
    enum { CONSTANT, REGISTER, PAIR, ADDRESS } kind = CONSTANT;
    int reg = 0;       // a pair's lower one, or an address's base
    int32_t value = 0; // a constant, or an address's offset
    // The rest is for an address, such as *+a4(8), *++a4[a5] or *b15--(16).
    int index = NO_REGISTER, sign = 1;
    bool scaled = false;
    enum { KEEP, BEFORE, AFTER } update = KEEP;
};

struct Instruction {
    Op op = UNKNOWN;
    bool parallel = false; // with the one before
    int condition = NO_REGISTER;
    bool if_zero = false;
    int count = 0, function = 0;
    Operand operands[4];
};

inline int register_named(const std::string &name)
{
    if (name == "ilc")
        return ILC;
    if (name.size() < 2 || (name[0] != 'a' && name[0] != 'b') || !isdigit(name[1]))
        return NO_REGISTER;
    return (name[0] == 'a' ? A0 : B0) + atoi(name.c_str() + 1);
}

inline Operand parse_address(const std::string &text)
{
    Operand operand{Operand::ADDRESS};
    const size_t base = text.find_first_of("ab"), bracket = text.find_first_of("[(");
    const bool updates = text.find("++") != text.npos || text.find("--") != text.npos;

    operand.reg = register_named(text.substr(base));
    operand.sign = text.find('-') < bracket ? -1 : 1;
    if (updates)
        operand.update = base > 1 ? Operand::BEFORE : Operand::AFTER;
    if (bracket != text.npos) {
        operand.scaled = text[bracket] == '[';
        operand.index = register_named(text.substr(bracket + 1));
        operand.value = atoi(text.c_str() + bracket + 1);
    }
    return operand;
}

inline Operand parse_operand(const std::string &text)
{
    const size_t colon = text.find(':');
    if (text[0] == '*')
        return parse_address(text);
    if (text.find('<') != text.npos) // a branch's target, as in "100040 <scene+0x20>"
        return {Operand::CONSTANT, 0, (int32_t)strtoul(text.c_str(), nullptr, 16)};
    if (colon != text.npos)
        return {Operand::PAIR, register_named(text.substr(colon + 1))};
    if (register_named(text) != NO_REGISTER)
        return {Operand::REGISTER, register_named(text)};
    return {Operand::CONSTANT, 0, (int32_t)atoll(text.c_str())};
}

// As in "|| [!a1] add .L1X a3,b4,a5". Only the mnemonic is always there.
inline Instruction parse_instruction(const std::string &text)
{
    static const std::map<std::string, Op> ops = {MNEMONICS(AS_ENTRY)};
    Instruction instruction;
    std::istringstream words(text);
    std::string word;

    if (text.find("0x10008000") != text.npos) // which objdump cannot name
        return {op_mfence};
    words >> word;
    if ((instruction.parallel = word == "||"))
        words >> word;
    if (word[0] == '[') {
        instruction.if_zero = word[1] == '!';
        instruction.condition = register_named(word.substr(1 + instruction.if_zero));
        words >> word;
    }
    if (!ops.count(word))
        return instruction;
    instruction.op = ops.at(word);
    if ((words >> std::ws).peek() == '.')
        words >> word; // the unit
    while (instruction.count < 4 && getline(words >> std::ws, word, ','))
        instruction.operands[instruction.count++] = parse_operand(word);
    return instruction;
}

// Its code starts at address 0.
struct Program {
    std::vector<Instruction> code;
    std::vector<std::string> functions;
    std::map<std::string, uint32_t> addresses;

    explicit Program(const char *path)
    {
        std::ifstream file(path);
        for (std::string line; getline(file, line);) {
            const size_t name = line.find(" <"), tab = line.find(":\t");
            const uint32_t address = strtoul(line.c_str(), nullptr, 16);
            if (tab != line.npos) {
                code.resize(address / 4 + 2); // the last ends every packet
                code[address / 4] = parse_instruction(line.substr(tab + 2));
                code[address / 4].function = functions.size() - 1;
            } else if (name != line.npos) {
                functions.push_back(line.substr(name + 2, line.size() - name - 4));
                addresses[functions.back()] = address;
            }
        }
        if (code.empty())
            fail(std::string("no instructions in ") + path);
    }
};
