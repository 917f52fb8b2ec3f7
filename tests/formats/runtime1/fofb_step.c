/* One sample of the controller, and the watchdog. docs/controller.md has the equations. */
#include "fofb_private.h"

/* y = A x, with A in tiles. Two sums, of the even and the odd columns, hide the adder's latency. */
static void multiply(float *restrict y, const float *restrict tile, const float *restrict x,
                     size_t rows, size_t columns)
{
    for (size_t row = 0; row < rows; row += TILE, tile += columns * TILE) {
        float even[TILE] = {0}, odd[TILE] = {0};
        size_t c = 0;
        for (; c + 1 < columns; c += 2) {
            for (size_t i = 0; i < TILE; i++) {
                even[i] += tile[c * TILE + i] * x[c];
                odd[i] += tile[(c + 1) * TILE + i] * x[c + 1];
            }
        }
        if (c < columns)
            for (size_t i = 0; i < TILE; i++)
                even[i] += tile[c * TILE + i] * x[c];
        for (size_t i = 0; i < TILE; i++)
            y[row + i] = even[i] + odd[i];
    }
}

/* drive = K (clip(y - reference) + P model) */
static void find_drive(fofb *self, const gains *g, const int32_t *bpm_nm)
{
    const size_t ny = g->ny;
    const float limit = (float)g->head[FOFB_BANK_READ_LIMIT_NM];
    float *restrict orbit = self->orbit, *restrict error = self->error;

    for (size_t i = 0; i < ny; i++)
        orbit[i] = (float)((int64_t)bpm_nm[g->bpm[i]] - g->reference[g->bpm[i]]);
    multiply(error, g->p, self->model_out, ny, g->nu);
    for (size_t i = 0; i < ny; i++) {
        const float capped = orbit[i] < limit ? orbit[i] : limit;
        error[i] += 1e-6f * (capped > -limit ? capped : -limit);
    }
    multiply(self->drive, g->k, error, g->nu, ny);
}

/* The clipped output feeds the recursion, and later the model: that is the anti-windup. */
static void run_q(const filter f, double limit, size_t count, const float *restrict drive,
                  double *restrict in1, double *restrict in2, double *restrict out1,
                  double *restrict out2)
{
    for (size_t i = 0; i < count; i++) {
        const double in = drive[i];
        const double out =
            f.b0 * in + f.b1 * in1[i] + f.b2 * in2[i] - f.a1 * out1[i] - f.a2 * out2[i];
        const double capped = out < limit ? out : limit;
        in2[i] = in1[i];
        in1[i] = in;
        out2[i] = out1[i];
        out1[i] = capped > -limit ? capped : -limit;
    }
}

static void run_g(double pole, size_t count, const double *restrict applied,
                  double *restrict model, float *restrict model_out)
{
    for (size_t i = 0; i < count; i++) {
        model[i] = pole * model[i] + (1.0 - pole) * applied[i];
        model_out[i] = (float)model[i];
    }
}

/* Scales the outputs by the ramp. The model is told what the magnets really get. */
static void apply(fofb *self)
{
    const size_t nu = self->running->nu;
    const double level = self->level, *restrict out = self->out1;
    self->now = (self->now + 1) % FOFB_HISTORY;
    double *restrict applied = self->history + self->now * PADDED(self->correctors);
    int32_t *restrict rounded = self->rounded;

    for (size_t i = 0; i < nu; i++) {
        applied[i] = level * out[i];
        rounded[i] = (int32_t)(1e6 * applied[i] + (applied[i] < 0.0 ? -0.5 : 0.5));
    }
}

static void shift_inputs(fofb *self, double sign)
{
    for (size_t i = 0; i < self->running->nu; i++) {
        self->in1[i] += sign * self->drive[i];
        self->in2[i] += sign * self->drive[i];
    }
}

static void step(fofb *self, const gains *previous, const int32_t *bpm_nm)
{
    const gains *g = self->running;
    const size_t first[2] = {0, g->head[FOFB_BANK_SLOW]};
    const size_t count[2] = {g->head[FOFB_BANK_SLOW], g->head[FOFB_BANK_FAST]};
    const double limit = 1e-6 * g->head[FOFB_BANK_OUTPUT_LIMIT_UA];

    /* At a swap, move q's past inputs by the change in K e, so that q sees no step. */
    if (previous) {
        find_drive(self, previous, bpm_nm);
        shift_inputs(self, -1.0);
    }
    find_drive(self, g, bpm_nm);
    if (previous)
        shift_inputs(self, 1.0);

    for (size_t a = 0; a < 2; a++) {
        const size_t i = first[a];
        run_q(g->arrays[a], limit, count[a], self->drive + i, self->in1 + i, self->in2 + i,
              self->out1 + i, self->out2 + i);
    }
    apply(self);
    const uint32_t row = (self->now + FOFB_HISTORY - g->head[FOFB_BANK_MODEL_DELAY]) % FOFB_HISTORY;
    const double *delayed = self->history + row * PADDED(self->correctors);
    for (size_t a = 0; a < 2; a++) {
        const size_t i = first[a];
        run_g(g->arrays[a].pole, count[a], delayed + i, self->model + i, self->model_out + i);
    }
}

/* On a PC the same code is compiled twice, and the processor decides which copy runs. */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(FOFB_NO_DISPATCH)
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define FOR_AVX2 __attribute__((target("avx2,fma"), flatten))
#else
#define HAS_AVX2 0
#define FOR_AVX2
#endif

FOR_AVX2 static void step_avx2(fofb *self, const gains *previous, const int32_t *bpm_nm)
{
    step(self, previous, bpm_nm);
}

/* `previous` is the set that ran the sample before if that was another set, or else NULL. */
void fofb_step(fofb *self, const gains *previous, const int32_t *bpm_nm)
{
    if (HAS_AVX2)
        step_avx2(self, previous, bpm_nm);
    else
        step(self, previous, bpm_nm);
}

/* While the loop opens there is no feedback: the last outputs follow the ramp down. */
void fofb_fade(fofb *self)
{
    apply(self);
}

void fofb_clear(fofb *self)
{
    for (size_t i = 0; i < self->bpms; i++)
        self->past_limit[i] = 0;
    for (size_t i = 0; i < self->correctors; i++) {
        self->in1[i] = self->in2[i] = self->out1[i] = self->out2[i] = self->model[i] = 0.0;
        self->model_out[i] = 0.0f;
    }
    for (size_t i = 0; i < FOFB_HISTORY * PADDED(self->correctors); i++)
        self->history[i] = 0.0;
}

static int latch(fofb *self, uint32_t cause, uint32_t device, int64_t value)
{
    value = value > INT32_MAX ? INT32_MAX : value < INT32_MIN ? INT32_MIN : value;
    self->status[FOFB_STATUS_TRIP_CAUSE] = cause;
    self->status[FOFB_STATUS_TRIP_DEVICE] = device;
    self->status[FOFB_STATUS_TRIP_VALUE] = (uint32_t)value;
    self->status[FOFB_STATUS_TRIP_SAMPLE] = self->status[FOFB_STATUS_SAMPLE];
    return 1;
}

/* Judges the sample that fofb_step has just worked out. Returns 1, with the cause, to trip. */
int fofb_watchdog(fofb *self)
{
    const gains *g = self->running;
    const uint32_t patience = g->head[FOFB_BANK_TRIP_SAMPLES];
    const float limit = (float)g->head[FOFB_BANK_TRIP_NM];

    if (patience == 0)
        return 0;
    for (size_t i = 0; i < g->ny; i++) {
        const float nm = self->orbit[i];
        self->past_limit[i] = nm >= limit || nm <= -limit ? self->past_limit[i] + 1 : 0;
        if (self->past_limit[i] >= patience)
            return latch(self, FOFB_TRIP_BPM, g->bpm[i], (int64_t)nm);
    }
    for (size_t i = 0; i < g->nu; i++) {
        const uint32_t c = g->corrector[i];
        const int64_t ua = (int64_t)(int32_t)self->setpoints[c] - self->rounded[i];
        if (ua >= g->limit[c] || -ua >= g->limit[c])
            return latch(self, FOFB_TRIP_CORRECTOR, c, ua);
    }
    return 0;
}
