/* A firmware of our own for the exported glue, with a thread for each core of a C6678.
 *
 * It stands in for fofb_port.c too. Each core has an L2 of its own, and starts with rubbish there. */
#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "fofb_glue.h"
#include "fofb_port.h"

enum { CORES = 8, L2_BYTES = 524288, LINE = 64, LOOKS = 64 };

/* The linker gives these for the sections that no start-up clears. */
extern char __start_fofb_window[], __stop_fofb_window[], __start_fofb_shared[], __stop_fofb_shared[];
extern char __start_fofb_local[], __stop_fofb_local[], __start_fofb_private[], __stop_fofb_private[];

static char l2[CORES][L2_BYTES] __attribute__((aligned(LINE)));
static int is_running[CORES], must_stop[CORES];
static uint32_t slowness = 1;
static __thread int core = -1; /* the thread that gives the frames has no number */
static __thread uint32_t looks, cycles;
static __thread jmp_buf stop;

/* Time stands still until every core rests. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t next_turn = PTHREAD_COND_INITIALIZER, all_rest = PTHREAD_COND_INITIALIZER;
static int turn, awake;

/* Once the caches are incoherent, one core runs at a time, and sees a copy of its own of all the
 * common memory. Only a write-back or an invalidate moves a line between a copy and the memory. */
enum { MOST_REGIONS = CORES + 2 };
static struct region {
    char *place, *memory, *copies[CORES], *as_fetched[CORES];
    size_t bytes;
} regions[MOST_REGIONS];
static int region_count;
static pthread_mutex_t processor = PTHREAD_MUTEX_INITIALIZER;
static int32_t readings[(GLUE_BPMS + LINE - 1) / LINE * LINE] __attribute__((aligned(LINE)));

/* The frames come from core 0. */
static int own_cache(void)
{
    return core < 0 ? 0 : core;
}

static void enter(void)
{
    if (region_count)
        pthread_mutex_lock(&processor);
    for (struct region *r = regions; r < regions + region_count; r++)
        memcpy(r->place, r->copies[own_cache()], r->bytes);
}

static void leave(void)
{
    for (struct region *r = regions; r < regions + region_count; r++)
        memcpy(r->copies[own_cache()], r->place, r->bytes);
    if (region_count)
        pthread_mutex_unlock(&processor);
}

static void move_lines(const volatile void *address, size_t bytes, int to_memory)
{
    for (struct region *r = regions; r < regions + region_count; r++) {
        const size_t start = (uintptr_t)address - (uintptr_t)r->place;
        for (size_t at = start / LINE * LINE; at < r->bytes && at < start + bytes; at += LINE) {
            char *cached = r->place + at, *as_fetched = r->as_fetched[own_cache()] + at;
            if (!to_memory)
                memcpy(cached, r->memory + at, LINE);
            else if (memcmp(cached, as_fetched, LINE))
                memcpy(r->memory + at, cached, LINE);
            memcpy(as_fetched, cached, LINE);
        }
    }
}

static char *copy_of(const char *place, size_t bytes)
{
    return memcpy(malloc(bytes), place, bytes);
}

static void add_region(char *place, size_t bytes)
{
    struct region *r = regions + region_count++;

    r->place = place;
    r->bytes = bytes;
    r->memory = copy_of(place, bytes);
    for (int c = 0; c < CORES; c++) {
        r->copies[c] = copy_of(place, bytes);
        r->as_fetched[c] = copy_of(place, bytes);
    }
}

/* Call it before any core has started. */
void make_caches_incoherent(void)
{
    add_region((char *)readings, sizeof readings);
    add_region(__start_fofb_shared, (size_t)(__stop_fofb_shared - __start_fofb_shared));
    for (int c = CORES - GLUE_CORES; c < CORES; c++)
        add_region(l2[c], (size_t)(__stop_fofb_local - __start_fofb_local));
}

static void rest(void)
{
    leave();
    pthread_mutex_lock(&lock);
    if (!--awake)
        pthread_cond_signal(&all_rest);
    for (const int this_turn = turn; turn == this_turn;)
        pthread_cond_wait(&next_turn, &lock);
    pthread_mutex_unlock(&lock);
    enter();
}

static void await_rest(void)
{
    while (awake)
        pthread_cond_wait(&all_rest, &lock);
    pthread_mutex_unlock(&lock);
}

static void give_a_turn(void)
{
    pthread_mutex_lock(&lock);
    for (int c = 0; c < CORES; c++)
        awake += is_running[c];
    turn++;
    pthread_cond_broadcast(&next_turn);
    await_rest();
}

void fofb_port_write_back(const volatile void *address, size_t bytes)
{
    move_lines(address, bytes, 1);
}

/* Every wait of a core comes through here. No sample's work does so LOOKS times. */
void fofb_port_invalidate(const volatile void *address, size_t bytes)
{
    if (core >= 0 && ++looks % LOOKS == 0) {
        rest();
        if (must_stop[core])
            longjmp(stop, 1);
    }
    move_lines(address, bytes, 0);
}

void *fofb_port_reach(uint32_t owner, void *local)
{
    return l2[owner] + ((char *)local - __start_fofb_local);
}

void fofb_port_start_clock(void)
{
}

/* Whatever is timed takes a quarter of a sample, until the cores are slowed down. */
uint32_t fofb_port_clock(void)
{
    return cycles += slowness * (GLUE_CYCLES_PER_SAMPLE / 4);
}

void slow_down(uint32_t times)
{
    slowness = times;
}

static void *run_core(void *number)
{
    core = (int)(intptr_t)number;
    enter();
    if (!setjmp(stop))
        fofb_glue_main((uint32_t)core);
    leave();
    pthread_mutex_lock(&lock);
    is_running[core] = 0;
    if (!--awake)
        pthread_cond_signal(&all_rest);
    pthread_mutex_unlock(&lock);
    return NULL;
}

void power_up(void)
{
    memset(l2, 0xA5, sizeof l2);
    memset(__start_fofb_window, 0xA5, (size_t)(__stop_fofb_window - __start_fofb_window));
    memset(__start_fofb_shared, 0xA5, (size_t)(__stop_fofb_shared - __start_fofb_shared));
    memset(__start_fofb_local, 0xA5, (size_t)(__stop_fofb_local - __start_fofb_local));
}

/* What a start-up does on the core that gives the frames and serves the network. */
void restart_own_core(void)
{
    memset(__start_fofb_private, 0, (size_t)(__stop_fofb_private - __start_fofb_private));
}

/* Returns whether the runtime keeps that core. */
int start_core(int number)
{
    pthread_t thread;

    pthread_mutex_lock(&lock);
    must_stop[number] = 0;
    is_running[number] = awake = 1;
    if (pthread_create(&thread, NULL, run_core, (void *)(intptr_t)number) || pthread_detach(thread))
        abort();
    await_rest();
    return is_running[number];
}

void stop_core(int number)
{
    must_stop[number] = 1;
    give_a_turn();
}

/* Returns whether the frame was done. */
int sample(const int32_t *bpm_nm, int32_t *out_ua, int inhibited)
{
    enter();
    memcpy(readings, bpm_nm, GLUE_BPMS * sizeof *readings);
    fofb_port_write_back(readings, sizeof readings);
    fofb_glue_give_frame(readings, out_ua, inhibited);
    leave();
    give_a_turn();
    enter();
    const int is_done = fofb_glue_frame_is_done();
    leave();
    return is_done;
}

uint32_t *find_window(void)
{
    return (uint32_t *)__start_fofb_window;
}
