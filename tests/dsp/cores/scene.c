/* Reads a scene, and does what every way of playing it has in common. */
#include "scene.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void fail(const char *why)
{
    fprintf(stderr, "%s\n", why);
    exit(1);
}

static void *zeroed(size_t bytes)
{
    return memset(aligned_alloc(64, (bytes / 64 + 1) * 64), 0, bytes);
}

static void *read_piece(FILE *file, size_t bytes)
{
    void *piece = zeroed(bytes);
    if (!file || fread(piece, 1, bytes, file) != bytes)
        fail("the scene is cut short");
    return piece;
}

void open_scene(scene *s, char **argv)
{
    FILE *file = fopen(argv[1], "rb");
    const fofb_setup *setup = &s->head.setup;

    memcpy(&s->head, read_piece(file, sizeof s->head), sizeof s->head);
    s->lanes = s->head.plan.lanes = (uint32_t)atoi(argv[3]);
    s->bpms = setup->sizes[2];
    s->correctors = setup->sizes[3];
    s->block = s->head.plan.slow_decimation;
    const size_t samples = (size_t)s->head.blocks * s->block;
    s->rows = read_piece(file, 4 * samples * (1 + s->bpms));
    s->writes = read_piece(file, s->head.writes * sizeof *s->writes);
    s->outputs = memset(zeroed(4 * samples * s->correctors), 0x55, 4 * samples * s->correctors);
    s->statuses = zeroed(4 * s->head.blocks * FOFB_STATUS_ALL_WORDS);
    s->window = zeroed(4 * fofb_window_words(setup->sizes));

    const size_t shared = fofb_shared_bytes(setup, &s->head.plan);
    const size_t lane = fofb_lane_bytes(setup, &s->head.plan);
    s->common_bytes = shared + s->lanes * lane;
    s->memory.control = zeroed(fofb_control_bytes(setup, &s->head.plan));
    s->memory.shared = zeroed(s->common_bytes);
    for (uint32_t i = 0; i < s->lanes; i++)
        s->memory.lanes[i] = (char *)s->memory.shared + shared + i * lane;
}

void start_plane(scene *s)
{
    s->plane = fofb_start_planned(&s->memory, s->window, &s->head.setup, &s->head.plan, 1);
}

void save_results(const scene *s, char **argv)
{
    FILE *file = fopen(argv[2], "wb");
    fwrite(s->outputs, 4 * s->correctors * s->block, s->head.blocks, file);
    fwrite(s->statuses, 4 * FOFB_STATUS_ALL_WORDS, s->head.blocks, file);
    fclose(file);
}

void act_as_host(scene *s, uint32_t block)
{
    for (; s->next_write < s->head.writes && s->writes[s->next_write].block == block; s->next_write++)
        s->window[s->writes[s->next_write].address] = s->writes[s->next_write].value;
    fofb_inhibit(s->plane, is_inhibited_in(s, block * s->block));
}

void note_status(scene *s, uint32_t block)
{
    const uint32_t at = s->window[FOFB_HEADER_PLANES + FOFB_PLANE_WORDS + FOFB_PLANE_STATUS];
    memcpy(s->statuses + block * FOFB_STATUS_ALL_WORDS, s->window + at, 4 * FOFB_STATUS_ALL_WORDS);
}

int is_inhibited_in(const scene *s, uint32_t sample)
{
    return s->rows[sample * (1 + s->bpms)];
}

static const int32_t *readings_of(const scene *s, uint32_t sample)
{
    return s->rows + sample * (1 + s->bpms) + 1;
}

void run_lane(const scene *s, fofb_lane *lane, uint32_t sample)
{
    fofb_run_lane(lane, readings_of(s, sample), s->outputs + sample * s->correctors,
                  is_inhibited_in(s, sample));
}

void play_on_one_core(scene *s)
{
    start_plane(s);
    for (uint32_t block = 0, n = 0; block < s->head.blocks; block++) {
        act_as_host(s, block);
        for (; n < (block + 1) * s->block; n++) {
            fofb_inhibit(s->plane, is_inhibited_in(s, n));
            fofb_run(s->plane, readings_of(s, n), s->outputs + n * s->correctors, 1);
        }
        note_status(s, block);
    }
}
