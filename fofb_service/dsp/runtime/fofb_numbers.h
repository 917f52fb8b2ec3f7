/* Arithmetic on single numbers. */
#ifndef FOFB_NUMBERS_H
#define FOFB_NUMBERS_H

#include <stdint.h>

#include "fofb_target.h"

#ifdef WITH_GCC
#define magnitude __builtin_fabsf
#define double_magnitude __builtin_fabs
#else
#define magnitude(x) ((x) < 0 ? -(x) : (x))
#define double_magnitude magnitude
#endif

/* A NaN gives `high`, so no output is ever outside the limits. */
static inline double clip(double x, double low, double high)
{
    const double capped = x < high ? x : high;
    return capped > low ? capped : low;
}

/* a - b, which stops at the ends of an int32. */
static inline int32_t subtract(int32_t a, int32_t b)
{
#ifdef WITH_GCC_FOR_C6000
    return __builtin_c6x_ssub(a, b);
#else
    const int32_t wrapped = (int32_t)((uint32_t)a - (uint32_t)b);
    const int32_t overflows = ((a ^ b) & (a ^ wrapped)) < 0, end = a < 0 ? INT32_MIN : INT32_MAX;
    return overflows ? end : wrapped;
#endif
}

static inline float difference(int32_t a, int32_t b)
{
    return (float)subtract(a, b);
}

/* 1 if a magnet, which carries its setpoint less the output, is at its limit or beyond. */
static inline int32_t overloads(int32_t setpoint, int32_t output, int32_t limit)
{
    const int32_t ua = subtract(setpoint, output);
    return ((ua < limit) & (ua > -limit)) ^ 1;
}

/* `size`, which is not negative, with the sign of x. It takes no branch on any processor. */
static inline double with_sign(double size, double x)
{
    union { double value; uint64_t bits; } result = {size}, sign = {x};
    result.bits |= sign.bits & UINT64_C(1) << 63;
    return result.value;
}

static inline float float_with_sign(float size, float x)
{
    union { float value; uint32_t bits; } result = {size}, sign = {x};
    result.bits |= sign.bits & UINT32_C(1) << 31;
    return result.value;
}

static inline int32_t nearest(double x)
{
    return (int32_t)(x + with_sign(0.5, x));
}

/* A negative limit leaves no room. */
static inline int32_t as_limit(uint32_t word)
{
    return word > INT32_MAX ? 0 : (int32_t)word;
}

static inline int32_t as_bits(float value)
{
    union { float value; int32_t bits; } number = {value};
    return number.bits;
}

static inline float as_float(uint32_t word)
{
    union { uint32_t bits; float value; } number;
    number.bits = word;
    return number.value;
}

#endif
