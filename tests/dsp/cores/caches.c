/* Plays a scene on cores whose caches are not coherent.
 *
 * Each core has its own copy of every line of the common memory, and keeps it for ever: only a
 * write-back or an invalidate moves a line. The memory and the copies start as rubbish. The runtime
 * is compiled with -fsanitize=thread, which makes it report every access to the functions below,
 * and they put the running core's copy in place. The sanitizer's own library is not linked.
 *
 * With the argument "evict", caches also write lines back and drop them at random. With an argument
 * such as "fofb_lane.c:30", that line's write-back or invalidate is left out. With a number, which
 * must be even, the counts of samples and of blocks wrap round to 0 at that block. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fofb_lanes.h"
#include "scene.h"

enum { LINE = 64, CONTROL = FOFB_MAX_LANES, CORES, NOBODY };

typedef struct {
    char memory[LINE], copies[CORES][LINE];
    char dirty[CORES];
    int in_place, writer;
} cache_line;

static scene s;
static cache_line *lines;
static size_t line_count;
static int core = CONTROL, evicts, left_out_line;
static const char *left_out_file = "";

static char *place_of(size_t line)
{
    return (char *)s.memory.shared + line * LINE;
}

static size_t line_of(const volatile void *address)
{
    return ((uintptr_t)address - (uintptr_t)s.memory.shared) / LINE;
}

static char *copy_of(size_t line, int whose)
{
    return lines[line].in_place == whose ? place_of(line) : lines[line].copies[whose];
}

static void touch(const volatile void *address, size_t bytes, int writes)
{
    const size_t last = line_of((const volatile char *)address + bytes - 1);

    for (size_t i = line_of(address); i <= last && i < line_count; i++) {
        cache_line *line = lines + i;
        if (line->in_place != core) {
            memcpy(line->copies[line->in_place], place_of(i), LINE);
            memcpy(place_of(i), line->copies[core], LINE);
            line->in_place = core;
        }
        if (!writes)
            continue;
        if (line->writer != NOBODY && line->writer != core)
            fail("a line has two writers");
        line->writer = core;
        line->dirty[core] = 1;
    }
}

static void write_back(size_t line, int whose)
{
    if (lines[line].dirty[whose])
        memcpy(lines[line].memory, copy_of(line, whose), LINE);
    lines[line].dirty[whose] = 0;
}

/* What the core had not written back is lost. */
static void invalidate(size_t line, int whose)
{
    memcpy(copy_of(line, whose), lines[line].memory, LINE);
    lines[line].dirty[whose] = 0;
}

static void maintain(void act(size_t, int), const volatile void *address, size_t bytes,
                     const char *file, int line)
{
    const size_t first = line_of(address);

    if ((uintptr_t)address % LINE || bytes % LINE || first >= line_count ||
        bytes / LINE > line_count - first)
        fail("a range is not whole lines of the common memory");
    if (line == left_out_line && !strcmp(strrchr(file, '/') + 1, left_out_file))
        return;
    for (size_t i = first; i < first + bytes / LINE; i++)
        act(i, core);
}

void port_write_back(const volatile void *address, size_t bytes, const char *file, int line)
{
    maintain(write_back, address, bytes, file, line);
}

void port_invalidate(const volatile void *address, size_t bytes, const char *file, int line)
{
    maintain(invalidate, address, bytes, file, line);
}

void __tsan_func_entry(void)
{
    for (int n = 0; evicts && n < 4; n++) {
        const size_t line = (size_t)rand() % line_count;
        write_back(line, core);
        invalidate(line, core);
    }
}

#define HOOKS(bytes)                                                                               \
    void __tsan_read##bytes(void *at) { touch(at, bytes, 0); }                                     \
    void __tsan_write##bytes(void *at) { touch(at, bytes, 1); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void *at, size_t bytes) { touch(at, bytes, 0); }
void __tsan_write_range(void *at, size_t bytes) { touch(at, bytes, 1); }
void __tsan_atomic32_store(volatile int *word, int value) { touch(word, 4, 1), *word = value; }
int __tsan_atomic32_load(const volatile int *word) { return touch(word, 4, 0), *word; }
void __tsan_atomic_thread_fence(void) {}
void __tsan_func_exit(void) {}
void __tsan_init(void) {}

/* The control core has zeroed the memory, but only in its own cache. */
static void power_up(void)
{
    line_count = s.common_bytes / LINE;
    lines = memset(malloc(line_count * sizeof *lines), 0xA5, line_count * sizeof *lines);
    for (size_t i = 0; i < line_count; i++) {
        memset(lines[i].dirty, 0, CORES);
        lines[i].dirty[CONTROL] = 1;
        lines[i].in_place = lines[i].writer = CONTROL;
    }
}

/* Makes it as if the plane had already run for so many blocks. */
static void set_counters(uint32_t blocks)
{
    lane_control *b = s.plane->lanes;

    b->number = b->shared.issued->value = b->shared.orders[0]->number = blocks;
    b->shared.orders[0]->heard = (blocks - 1) * s.block;
    for (uint32_t i = 0; i < s.lanes; i++) {
        b->finished[i] = b->shared.finished[i].value = b->lanes[i]->blocks = blocks;
        b->lanes[i]->sample = blocks * s.block;
    }
    for (size_t i = 0; i < line_count; i++)
        memcpy(lines[i].memory, copy_of(i, CONTROL), LINE);
}

/* The control core sets up every line, and from then on each may have any one writer. */
static void start(fofb_lane **lanes, uint32_t wrap_block)
{
    for (core = 0; core < (int)s.lanes; core++)
        if (fofb_join(s.memory.lanes[core]))
            fail("a lane joined before the start");
    core = CONTROL;
    start_plane(&s);
    if (wrap_block)
        set_counters(0u - wrap_block);
    for (size_t i = 0; i < line_count; i++)
        lines[i].writer = NOBODY;
    for (core = 0; core < (int)s.lanes; core++)
        if (!(lanes[core] = fofb_join(s.memory.lanes[core])))
            fail("a lane cannot join");
}

/* Any lane may be first in a sample, and the control core works before any sample of the block. */
static void play_block(fofb_lane **lanes, uint32_t block)
{
    const uint32_t controls_turn = (uint32_t)rand() % s.block;

    for (uint32_t phase = 0; phase < s.block; phase++) {
        if (phase == controls_turn) {
            core = CONTROL;
            act_as_host(&s, block);
            if (!fofb_run_control(s.plane) || fofb_run_control(s.plane))
                fail("the control core did not find one block's work");
            note_status(&s, block);
        }
        for (uint32_t i = 0, first = (uint32_t)rand(); i < s.lanes; i++) {
            core = (int)((first + i) % s.lanes);
            run_lane(&s, lanes[core], block * s.block + phase);
        }
    }
}

int main(int argc, char **argv)
{
    fofb_lane *lanes[FOFB_MAX_LANES];

    open_scene(&s, argv);
    power_up();
    evicts = argc > 4 && !strcmp(argv[4], "evict");
    if (argc > 4 && strchr(argv[4], ':')) {
        left_out_file = strtok(argv[4], ":");
        left_out_line = atoi(strtok(NULL, ":"));
    }
    start(lanes, argc > 4 ? (uint32_t)atoi(argv[4]) : 0);
    for (uint32_t block = 0; block < s.head.blocks; block++)
        play_block(lanes, block);
    save_results(&s, argv);
    return 0;
}
