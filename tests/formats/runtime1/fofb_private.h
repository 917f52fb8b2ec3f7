/* What the runtime's own files share. */
#ifndef FOFB_PRIVATE_H
#define FOFB_PRIVATE_H

#include "fofb.h"

/* Orders accesses to the window. Other compilers define it on their command line. */
#ifndef FOFB_BARRIER
#define FOFB_BARRIER() __sync_synchronize()
#endif

/* A matrix is kept in tiles of this many rows, column by column, so that a product vectorises
 * without reordering any sum. The last tile's spare rows give results that nothing reads. */
#define TILE 32u
#define PADDED(n) (((n) + TILE - 1u) / TILE * TILE)

#define STILL_READING 0xFFFFFFFFu /* a result that is not yet known */

typedef struct {
    double b0, b1, b2, a1, a2; /* q, in powers of 1/z */
    double pole;               /* of the model g, whose DC gain is 1 */
} filter;

/* A private copy of a bank. Nothing runs from the window, which the host could overwrite. */
typedef struct {
    uint32_t head[FOFB_BANK_HEAD_WORDS];
    uint32_t ny, nu;
    filter arrays[2]; /* slow, fast */
    int32_t *reference, *limit;
    uint32_t *bpm, *corrector;
    float *k, *p;
} gains;

/* Progress through a bank that is being copied and checked. */
typedef struct {
    const volatile uint32_t *bank;
    uint32_t next, crc, result;
    uint32_t serial, *listed; /* listed[c] == serial: this bank has named corrector c */
    int same_devices;
    uint32_t crc_table[256];
} loader;

struct fofb {
    uint32_t bpms, correctors, bank_words;
    volatile uint32_t *command, *shared_status, *setpoints, *banks;
    uint32_t status[FOFB_STATUS_WORDS];

    gains sets[2], *running, *incoming; /* `running` is NULL until the first load */
    loader load;
    uint32_t load_ticket, load_bank, load_crc;
    int loading;
    double level; /* of the ramp, 0 to 1 */

    /* For each BPM in use. */
    float *orbit, *error; /* nm from the reference; mm, with the model's output added */
    uint32_t *past_limit; /* samples running */
    /* For each corrector in use, in A. The model's states stay in corrector space, so that they
     * mean the same under new matrices. */
    float *drive, *model_out;
    double *in1, *in2, *out1, *out2, *model, *history;
    int32_t *rounded; /* uA */
    uint32_t now;     /* the newest row of `history` */
};

/* fofb_memory.c */
fofb *fofb_place(void *memory, volatile uint32_t *window, uint32_t plane);

/* fofb_bank.c */
void fofb_loader_init(loader *load);
uint32_t fofb_load_head(fofb *self, const volatile uint32_t *bank);
uint32_t fofb_load_more(fofb *self);

/* fofb_step.c */
void fofb_clear(fofb *self);
void fofb_step(fofb *self, const gains *previous, const int32_t *bpm_nm);
void fofb_fade(fofb *self);
int fofb_watchdog(fofb *self);

#endif
