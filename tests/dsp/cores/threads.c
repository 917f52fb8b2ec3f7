/* Plays a scene with a thread for each core, or on one core if the argument is "one".
 *
 * The threads keep pace by means that ThreadSanitizer does not take for synchronisation: relaxed
 * counters, bare fences and the futex call. So only the runtime's own hand-overs can excuse an
 * access to what another thread has written. */
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "scene.h"

static scene s;
static uint32_t lane_samples, lane_blocks, control_blocks; /* finished, summed over the lanes */

void port_write_back(void) {}
void port_invalidate(void) {}

static void count_up(uint32_t *counter, uint32_t wake_at_multiples_of)
{
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    if (__atomic_add_fetch(counter, 1, __ATOMIC_RELAXED) % wake_at_multiples_of == 0)
        syscall(SYS_futex, counter, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, NULL, 0);
}

static void await(uint32_t *counter, uint32_t wanted)
{
    for (uint32_t now; (now = __atomic_load_n(counter, __ATOMIC_RELAXED)) < wanted;)
        syscall(SYS_futex, counter, FUTEX_WAIT_PRIVATE, now, NULL, NULL, 0);
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
}

/* A block's last sample waits for the control core, which is therefore never late. */
static void *be_lane(void *memory)
{
    fofb_lane *lane;

    while (!(lane = fofb_join(memory)))
        sched_yield();
    for (uint32_t n = 0; n < s.head.blocks * s.block; n++) {
        const int is_last = (n + 1) % s.block == 0;
        await(&lane_samples, n * s.lanes);
        if (is_last)
            await(&control_blocks, (n + 1) / s.block);
        run_lane(&s, lane, n);
        count_up(&lane_samples, s.lanes);
        if (is_last)
            count_up(&lane_blocks, 1);
    }
    return NULL;
}

static void play_on_threads(void)
{
    pthread_t threads[FOFB_MAX_LANES];

    for (uint32_t i = 0; i < s.lanes; i++)
        pthread_create(threads + i, NULL, be_lane, s.memory.lanes[i]);
    start_plane(&s);
    for (uint32_t block = 0; block < s.head.blocks; block++) {
        act_as_host(&s, block);
        for (uint32_t lanes = 1; !fofb_run_control(s.plane); lanes++) {
            if (lanes > s.lanes)
                fail("the control core found no work when every lane had finished a block");
            await(&lane_blocks, (block - 1) * s.lanes + lanes);
        }
        note_status(&s, block);
        count_up(&control_blocks, 1);
    }
    for (uint32_t i = 0; i < s.lanes; i++)
        pthread_join(threads[i], NULL);
}

int main(int argc, char **argv)
{
    open_scene(&s, argv);
    if (argc > 4 && !strcmp(argv[4], "one"))
        play_on_one_core(&s);
    else
        play_on_threads();
    save_results(&s, argv);
    return 0;
}
