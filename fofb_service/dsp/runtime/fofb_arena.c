/* Lays out the states that the control core and the lanes both have. */
#include "fofb_private.h"

/* For a strip of `count` correctors. The delays are in the filters' own steps. */
void fofb_share_out_filters(controller *c, arena *from, size_t count, uint32_t max_delay,
                            uint32_t max_late_delay)
{
    const size_t n = PADDED(count);
    const uint32_t applied_rows = max_delay + 1 + FOFB_MODEL_ORDER;
    const uint32_t drive_rows = max_late_delay ? max_late_delay + FOFB_LATE_TAPS : 0;

    TAKE(from, c, drive, n), TAKE(from, c, in1, n), TAKE(from, c, in2, n);
    TAKE(from, c, out1, n), TAKE(from, c, out2, n), TAKE(from, c, fresh, n);
    TAKE(from, c, resonant, n), TAKE(from, c, u, n), TAKE(from, c, base, n);
    TAKE(from, c, rounded, n);
    for (size_t k = 0; k <= FOFB_MODEL_ORDER; k++)
        TAKE(from, c, model[k], n);
    for (size_t k = 0; k < FOFB_MAX_SECTIONS; k++) /* the arrays use different columns */
        TAKE(from, c, sections[0][k], 0), TAKE(from, c, sections[1][k], 2 * n);
    TAKE(from, c, applied.before, n), TAKE(from, c, applied.rows, applied_rows * n);
    if (drive_rows) {
        TAKE(from, c, drive_offset, n), TAKE(from, c, drives.before, n);
        TAKE(from, c, drives.rows, drive_rows * n);
    }
    if (c) {
        c->row_length = n;
        c->applied.length = applied_rows;
        c->drives.length = drive_rows;
    }
}

/* For a strip of `count` BPMs. */
void fofb_share_out_listener(listener *l, signatures *x, arena *from, size_t count,
                             uint32_t rate_hz)
{
    TAKE(from, l, last_move, count), TAKE(from, l, last_change, count);
    TAKE(from, l, recent, count), TAKE(from, l, usual, count), TAKE(from, l, pace, count);
    TAKE(from, x, latest, count), TAKE(from, x, slow.of, count), TAKE(from, x, quick.of, count);
    if (l)
        fofb_prepare_listener(l, rate_hz);
}
