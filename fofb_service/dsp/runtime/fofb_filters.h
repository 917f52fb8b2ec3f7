/* The filters of a strip of correctors. The control core runs one such strip, and so does each
 * lane. docs/explanations/controller.md has the equations. */
#ifndef FOFB_FILTERS_H
#define FOFB_FILTERS_H

#include <stddef.h>
#include <stdint.h>

#include "fofb_layout.h"

typedef struct {
    double b0, b1, b2, a1, a2; /* in powers of 1/z */
} biquad;

/* One array's filters, and its place in the strip. */
typedef struct {
    uint32_t first, count;
    double limit; /* A, at which the outputs are clipped */
    biquad q, sections[FOFB_MAX_SECTIONS];
    /* Unless `late_delay` is 0, q's numerator has z^-late_delay (late[0] + late[1]/z + ...). */
    double late[FOFB_LATE_TAPS];
    uint32_t late_delay, section_count;
    /* The model g is z^-delay (b[0] + b[1]/z + ...) / (1 + a[0]/z + ...). */
    double b[FOFB_MODEL_ORDER + 1], a[FOFB_MODEL_ORDER];
    uint32_t delay;
    int first_order;
} array;

/* A filter's past inputs, in a ring of rows. */
typedef struct {
    float *rows;
    float *before; /* the row that stands for all inputs older than `age` */
    uint32_t length, newest, age;
} delay_line;

/* The filters' states, in A. The model's stay in corrector space, so that they mean the same under
 * new matrices. */
typedef struct {
    const array *arrays;
    uint32_t array_count, count; /* and how many correctors they have together */
    size_t row_length;           /* of the states that have several rows */

    float *drive, *in1, *in2;               /* q's input, and its last two */
    double *out1, *out2;                    /* its main section's last two outputs */
    double *fresh;                          /* a section's output, until it has been stored */
    double *sections[2][FOFB_MAX_SECTIONS]; /* each has two rows of outputs, the newer first */
    double *resonant;                       /* the sum of all q's sections, unclipped */
    double *u;                              /* the feedback's output, before the ramp */
    double *base;                           /* what is carried beside it, unknown to the model */
    double *model[FOFB_MODEL_ORDER + 1];    /* g's outputs, the newest first, and a spare */
    delay_line applied;                     /* g's inputs */
    /* For the late taps, q's inputs less `drive_offset`. So one sum moves all of them. */
    delay_line drives;
    float *drive_offset;
    int32_t *rounded; /* uA */
    uint32_t clipped; /* not 0 if an output is at the clip */
    /* How q's past inputs stand to the next drive. With the last two, there is no drive yet. */
    enum { AS_THEY_ARE, FROM_OTHER_GAINS, FROM_ZERO, FROM_REST } past_inputs;
} controller;

/* fofb_filters.c. A step is fofb_run_q or fofb_coast, and then fofb_apply. */
int fofb_run_q(controller *c);
int fofb_coast(controller *c);
int fofb_apply(controller *c, double level);
size_t fofb_fullest(const controller *c);

/* fofb_transfer.c */
void fofb_take_base(controller *c, size_t count);
void fofb_rest_filters(controller *c, double level, int from_open);
void fofb_change_filters(controller *c, const array *previous, int same_gains);

/* fofb_matrix.c */
int fofb_multiply(float *y, const float *tiles, const float *x, size_t rows, size_t columns,
                  size_t all_columns);

#endif
