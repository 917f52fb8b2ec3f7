/* A scene that runs each pipelined loop and its plain C on the same arrays, for several counts. The
 * values are few, so that ties are common, and they include the ends of each type. */
#include "scene.h"

#include "fofb_lanes.h"

enum { ARRAYS = 9, LENGTH = 32, ROUNDS = 24, MOST_COUNT = 28 };

typedef int32_t int_type;
typedef uint32_t index_type;
typedef int16_t short_type;
typedef uint64_t long_type;
typedef float float_type;
typedef double double_type;
typedef bpm_target target_type;
typedef bpm_input input_type;

static uint64_t arrays[2][ARRAYS][LENGTH]; /* the assembly's, and the plain C's */
static uint32_t seed, side;

static uint32_t random_below(uint32_t bound)
{
    seed = seed * 1664525u + 1013904223u;
    return (seed >> 16) * bound >> 16;
}

#define ONE_OF(type, ...)                                                                          \
    static const type values[] = {__VA_ARGS__};                                                    \
    return values[random_below(sizeof values / sizeof *values)]

static int_type some_int(void)
{
    ONE_OF(int_type, 0, 0, 0, 1, -1, 5, -5, 1000, -70000, 123456789, INT32_MAX, INT32_MIN + 1);
}

static float_type some_float(void)
{
    ONE_OF(float_type, 0.0f, 0.0f, 0.01f, -0.3f, 1.0f, 4.0f, 5.0f, -5.0f, 6.5f, 1000.0f, 70000.5f);
}

static double_type some_double(void)
{
    ONE_OF(double_type, 0.0, 1e-6, -2.5e-6, 0.1, -0.7, 1.0, -1.0, 4.99, -12.3);
}

/* With a reading of 0, each of the first three is the signature that follows the one before. */
static long_type some_long(void)
{
    ONE_OF(long_type, 0xC0000000, 0x180000000, 0x300000000, 0, 0, 0xFFFFFFFFFFFFFFFF);
}

static short_type some_short(void)
{
    ONE_OF(short_type, 0, 1, -300, 20000, INT16_MAX, INT16_MIN);
}

static index_type some_index(void)
{
    return random_below(LENGTH);
}

#define DEFINE_ARRAY(name, value)                                                                  \
    static void *name##_array(int which)                                                           \
    {                                                                                              \
        name##_type *values = (name##_type *)arrays[side][which];                                  \
        const uint32_t first = some_index();                                                       \
        for (uint32_t i = 0; i < LENGTH; i++)                                                      \
            values[i] = value;                                                                     \
        return values;                                                                             \
    }
DEFINE_ARRAY(int, some_int())
DEFINE_ARRAY(float, some_float())
DEFINE_ARRAY(double, some_double())
DEFINE_ARRAY(long, some_long())
DEFINE_ARRAY(short, some_short())
DEFINE_ARRAY(target, ((bpm_target){some_int(), some_float()}))
DEFINE_ARRAY(input, ((bpm_input){some_float(), some_float()}))
DEFINE_ARRAY(index, (first + 5 * i) % LENGTH) /* no two are the same */

static int arrays_agree(void)
{
    int agree = 1;
    for (int which = 0; which < ARRAYS; which++)
        for (int i = 0; i < LENGTH; i++) {
            agree &= arrays[0][which][i] == arrays[1][which][i];
            arrays[0][which][i] = arrays[1][which][i];
        }
    return agree;
}

/* One call, through a pointer, makes both sets of arguments in the same order. */
#define COMPARE(name, has_result, types, arguments)                                                \
    {                                                                                              \
        extern int32_t assembly_##name types __asm__("fofb_pipelined_" #name);                     \
        extern int32_t plain_##name types __asm__("fofb_plain_" #name);                            \
        int agree = 1;                                                                             \
        for (uint32_t round = 0; round < ROUNDS; round++) {                                        \
            const size_t count = round % 2 ? MOST_COUNT - round / 2 : round / 2 % 4;               \
            int32_t results[2];                                                                    \
            for (side = 0; side < 2; side++) {                                                     \
                seed = round;                                                                      \
                results[side] = (side ? plain_##name : assembly_##name)arguments;                  \
            }                                                                                      \
            agree &= arrays_agree() && (!has_result || results[0] == results[1]);                  \
        }                                                                                          \
        phase_ends(#name, (uint32_t)agree);                                                        \
    }

void scene(void)
{
#include "calls.h"
}
