/* Runs exported sources as the firmware's workers would: int32 frames in, int32 outputs out.
 * The firmware has a copy of each filter for every 32 rows. The filters' state is static, so the
 * test links four copies of each, with the copy's number in front of its names. */
#include <math.h>
#include <stdio.h>

#include "fofb_config.h"
#if XDIR == 1
#include "GSVD_gain_x.h"
#include "GSVD_storage_ring_config_x.h"
#else
#include "GSVD_gain_y.h"
#include "GSVD_storage_ring_config_y.h"
#endif

typedef struct { double *(*in)(void); void (*execute)(void); double *(*out)(void); void (*init)(void); } filter;
#define NAMES(p) double *p##_get_u0_ptr(void), *p##_get_y0_ptr(void); void p##_execute(void), p##_init(void);
#define COPY(p) {p##_get_u0_ptr, p##_execute, p##_get_y0_ptr, p##_init}
#define FILTER(f) NAMES(w0_DTF_##f) NAMES(w1_DTF_##f) NAMES(w2_DTF_##f) NAMES(w3_DTF_##f) \
    static const filter f[4] = {COPY(w0_DTF_##f), COPY(w1_DTF_##f), COPY(w2_DTF_##f), COPY(w3_DTF_##f)};
FILTER(qs) FILTER(qf) FILTER(gs) FILTER(gf)

/* out = f(z) matrix in, a quarter of the rows at a time. */
static void stage(const filter *f, const float *matrix, int rows, int columns, const float *in, float *out)
{
    for (int row = 0, share = rows / 4; row < rows; row += share, f++) {
        for (int i = 0; i < share; i++) {
            f->in()[i] = 0;
            for (int j = 0; j < columns; j++)
                f->in()[i] += matrix[(row + i) * columns + j] * in[j];
        }
        f->execute();
        for (int i = 0; i < share; i++)
            out[row + i] = (float)f->out()[i];
    }
}

int main(void)
{
    static float error[128], slow[GSVD_GAIN_NS_PAD], fast[GSVD_GAIN_NF_PAD], ms[128], mf[128];
    int bpm[GSVD_GAIN_NY];

    for (int w = 0; w < 4; w++)
        qs[w].init(), qf[w].init(), gs[w].init(), gf[w].init();
    while (fread(bpm, sizeof bpm, 1, stdin) == 1) {
        int out[GSVD_GAIN_NU] = {0};
        for (size_t i = 0; i < sizeof GSVD_ID_TO_BPM / sizeof(int); i++)
            error[i] = fmaxf(-1e5f, fminf(1e5f, (float)bpm[GSVD_ID_TO_BPM[i]])) + ms[i] + mf[i];
        stage(qs, GSVD_Ks_gain, GSVD_GAIN_NS_PAD, 128, error, slow);
        stage(qf, GSVD_Kf_gain, GSVD_GAIN_NF_PAD, 128, error, fast);
        stage(gs, GSVD_Ps_gain, 128, GSVD_GAIN_NS_PAD, slow, ms);
        stage(gf, GSVD_Pf_gain, 128, GSVD_GAIN_NF_PAD, fast, mf);
        for (int i = 0; i < GSVD_GAIN_NS; i++)
            out[GSVD_SLOW_TO_BPM[i]] = (int)lround(1e6 * slow[i]);
        for (int i = 0; i < GSVD_GAIN_NF; i++)
            out[GSVD_FAST_TO_BPM[i]] = (int)lround(1e6 * fast[i]);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
