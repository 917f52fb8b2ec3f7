/* A main loop of our own, which treats the glue as the published firmware does. */
#include <stdlib.h>
#include <string.h>

#include "gsvd/GSVD_transfer.h"
#include "utils/watchdog.h"

enum { FRAME_WORDS = 256, ORBIT_LIMIT_NM = 145000 };

volatile float sofb_setpoints_mA[FRAME_WORDS];
int output_limit_ua = 4999000;
static int alarmed;

static void watch(const int *words, int count, int limit)
{
    for (int i = 0; i < count; i++)
        alarmed |= abs(words[i]) >= limit;
}

void watch_setpoints(int *frame)
{
    watch(frame, TOT_NUM_CM, output_limit_ua);
}

int check_watchdog(void)
{
    return alarmed;
}

void sample(const int *in, int *out, int enabled)
{
    watch(in + READ_WRITE_OFFSET, TOT_NUM_BPM, ORBIT_LIMIT_NM);
    GSVD_BPM_to_float(in + READ_WRITE_OFFSET, GSVD_get_input());
    const gsvd_float *result = GSVD_ctr(!enabled);
    if (enabled)
        GSVD_CM_to_int(result, out + READ_WRITE_OFFSET);
    watch_setpoints(out);
    if (!enabled || alarmed)
        memset(out, 0, FRAME_WORDS * sizeof *out);
    alarmed = 0;
}
