/* What the scenes share: a plane, its readings, and a host that makes requests of it.
 *
 * A scene is the same on the PC and in the simulator. It reaches into the runtime to make rare
 * things coincide. Its unit of time is the tick, which is a sample or else a block. */
#include "scene.h"

#include "fofb_lanes.h"

enum { JUMP_NM = 40000, STANDING_NM = 10000 };

/* inputs.py makes these, and says what they are. */
extern const uint32_t usual[], watchful[], moved[], retuned[], fewer[];
extern const uint32_t on_outputs[], on_reference[], golden[], nudged[];

extern fofb *plane;
extern int32_t offset[], setpoints[]; /* nm that are added to the noise, and uA; both by ring */
extern int inhibited;
extern int ends_means;                /* every tick ends a block of the currents' means */
extern int stuck;                     /* the BPM whose reading repeats, or -1 */
/* Unless it is NULL, this is called before each sample, with that sample's place in its tick. */
extern void (*meddle)(uint32_t phase, int32_t *bpm_nm);

#define STATUS(name) (plane->status[FOFB_STATUS_##name])
#define COMMAND(name) (plane->command[FOFB_COMMAND_##name])

void run(int ticks);
void phase(const char *name, int as_meant);
void command(uint32_t event, int ticks);

void begin_load(const uint32_t *bank);
/* Goes on with a load until it has only enough words left for so many ticks. */
void load_until(uint32_t ticks_left);
int load(const uint32_t *bank);
/* Stops one tick short of the one in which the reference takes effect. */
void begin_reference(const uint32_t *slot);
int has_reference(const uint32_t *slot);
/* Stops after the tick in which the control core begins it. Lanes begin it in the next. */
int begin_excitation(const uint32_t *wave);
int excite(const uint32_t *wave);

/* For one tick, the last BPMs in use read far off. A search for them takes longest. */
void spike(uint32_t count);
/* In the next tick, this BPM of those in use repeats its reading once too often. */
void freeze(uint32_t i);
/* While `on`, the control core's outputs all clip, and every magnet is overloaded. A trip then goes
 * back to earlier currents, and must trim those. */
void overload(int on);
int recover(void);

void play_one_rate(void);
void play_two_rates(void);
