/* Times each of the runtime's samples.
 *
 * A DSP has the runtime's code and memory on its chip, and runs nothing else. Here Python has just
 * run, so the memory is first drawn into the cache and another runtime takes a few steps. The code
 * is drawn in again now and then, and the readings are a few frames that go round. */
#include <stdint.h>
#include <time.h>

enum { FRAMES = 16, REFRESH = 37, LINE = 64 };

typedef void run(void *runtime, const int32_t *bpm_nm, int32_t *out_ua, uint32_t samples);

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)(t.tv_sec % 1000) + 1e-9 * (double)t.tv_nsec;
}

/* At sample `when`, the ticket moves on and `spike` is added to the readings. */
void time_samples(run *fofb_run, const volatile char *code, long code_bytes, void *other,
                  volatile char *memory, long bytes, long bpms, long count, long when,
                  const int32_t *frames, uint32_t *ticket, const int32_t *spike, double *seconds)
{
    static int32_t in[2048], out[2048];
    static unsigned long samples; /* runs on, so that each run has its refreshes elsewhere */

    for (long n = 0; n < FRAMES; n++)
        fofb_run(other, frames + n * bpms, out, 1);
    for (long i = 0; i < bytes; i += LINE)
        memory[i] = memory[i];
    for (long n = 0; n < count; n++) {
        if (++samples % REFRESH == 0)
            for (long i = 0; i < code_bytes; i += LINE)
                (void)code[i];
        for (long b = 0; b < bpms; b++)
            in[b] = frames[n % FRAMES * bpms + b] + (n == when ? spike[b] : 0);
        *ticket += n == when;
        const double began = now();
        fofb_run((void *)memory, in, out, 1);
        seconds[n] = now() - began;
    }
}
