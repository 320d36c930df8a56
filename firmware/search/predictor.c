/* The guess of the next sample, by an adaptive lattice, and the scale of its error. */
#include "parts.h"

#define LARGEST ((INT32_C(1) << 26) - 1)

/* value - k·other, kept within 27 bits. */
static inline int32_t reflect(int32_t value, int32_t k, int32_t other)
{
    value -= (int32_t)((int64_t)k * other >> 15);
#if defined(__GNUC__) && defined(__ARM_FEATURE_SAT)
    return (int32_t)__builtin_arm_ssat(value, 27);
#else
    return least(most(value, -LARGEST - 1), LARGEST);
#endif
}

/* 2·cross/power in 32,768ths, by one 32-bit division. */
static int32_t ratio(int64_t cross, int64_t power)
{
    uint64_t size = (uint64_t)(cross < 0 ? -cross : cross), whole = (uint64_t)power;
    while (whole >> 32) /* seldom, since each sample is weighed by its scale */
        size >>= 8, whole >>= 8;
    int32_t shift = most(bit_length((uint32_t)whole) - 16, 0);
    uint32_t top = size >> 32 ? UINT32_MAX : (uint32_t)size >> shift;
    int32_t k = least(divide((int32_t)(top < 32767 ? top : 32767) << 16, (int32_t)((uint32_t)whole >> shift)), 32767);
    return cross < 0 ? -k : k;
}

void search_learn(search *state, int32_t width)
{
    int32_t value = state->last, young = bit_length(state->age + 1);
    int32_t miss = most(value - state->guess, state->guess - value);
    int32_t shift = most(bit_length((uint32_t)(most(scale(state), width >> 2) + (miss >> 3))) - 7, 0);
    state->fast += (16 * miss - state->fast) >> least(young, 2);
    state->slow += (16 * miss - state->slow) >> least(young, 5);
    int32_t forward = state->age ? value - state->level : 0, backward = forward;
    state->level += (value - state->level) >> least(young - 1, 8);

    int64_t total = 0;
    for (uint32_t m = 0, age = state->age, order = state->settings.order; m < order; m++) {
        int32_t old = state->backward[m], k = state->k[m], f = forward >> shift, b = old >> shift;
        int64_t cross = state->sums[m].cross + (int64_t)f * b;
        int64_t power = state->sums[m].power + (int64_t)f * f + (int64_t)b * b;
        if (!((age + m) & 3)) {
            k = ratio(cross, power + 4096), state->k[m] = (int16_t)k;
            cross -= cross >> 6, power -= power >> 6;
        }
        state->sums[m].cross = cross, state->sums[m].power = power, state->backward[m] = backward;
        total += (int64_t)k * backward;
        backward = reflect(old, k, forward);
        forward = reflect(forward, k, old);
    }
    state->guess = (int32_t)clamp(state->level + (total >> 15), 0, state->settings.span << state->up);
}
