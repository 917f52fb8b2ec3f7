/* A recorded scene, and a plane that plays it: PROGRAM SCENE RESULTS LANES [ARGUMENT...].
 *
 * The scene's file has its head, and then for each sample the inhibit and the readings, and last the
 * host's writes in order. The results are every sample's outputs, and then every block's status. */
#include "fofb.h"

typedef struct {
    uint32_t block, address, value;
} host_write;

typedef struct {
    struct {
        fofb_setup setup;
        fofb_plan plan;
        uint32_t blocks, writes;
    } head;
    uint32_t bpms, correctors, block, lanes;
    int32_t *rows, *outputs;
    host_write *writes;
    uint32_t next_write, *window, *statuses;
    fofb_memory memory;
    size_t common_bytes; /* from `memory.shared` to the end of the last lane's memory */
    fofb *plane;
} scene;

void fail(const char *why);
void open_scene(scene *s, char **argv);
void start_plane(scene *s);
void save_results(const scene *s, char **argv);

/* The control core's part in a block comes between these two. */
void act_as_host(scene *s, uint32_t block);
void note_status(scene *s, uint32_t block);

int is_inhibited_in(const scene *s, uint32_t sample);
void run_lane(const scene *s, fofb_lane *lane, uint32_t sample);
void play_on_one_core(scene *s);
