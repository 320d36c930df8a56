/* What the library's files share. */
#ifndef ONEBIT_SEARCH_PARTS_H
#define ONEBIT_SEARCH_PARTS_H

#include "search.h"

/* C leaves >> of a negative number to the compiler. This fails to build unless it rounds down. */
typedef char shifts_round_down[(-3 >> 1) == -2 && (INT64_C(-3) >> 1) == -2 ? 1 : -1];

static inline int32_t least(int32_t a, int32_t b) { return a < b ? a : b; }
static inline int32_t most(int32_t a, int32_t b) { return a > b ? a : b; }

static inline int64_t clamp(int64_t value, int64_t low, int64_t high)
{
    return value < low ? low : value > high ? high : value;
}

static inline int32_t bit_length(uint32_t value)
{
#ifdef __GNUC__
    return value ? (int32_t)(8 * sizeof(long)) - __builtin_clzl(value) : 0;
#else
    int32_t length = 0;
    for (; value; value >>= 1)
        length++;
    return length;
#endif
}

/* Both are never negative, and an unsigned division is the smaller on a core without one. */
static inline int32_t divide(int32_t value, int32_t by) { return (int32_t)((uint32_t)value / (uint32_t)by); }

static inline int32_t scale(const search *state) { return (state->fast + state->slow) >> 5; }

void search_learn(search *state, int32_t width);
int32_t search_allow(search *state, int32_t *step);
void search_charge(search *state, int32_t step, int32_t decisions);

#endif
