/* Under a budget, the step that the decisions spent so far allow. */
#include "parts.h"

/* 2^(i/16), in 32,768ths. */
static const uint16_t octave[16] = {
    32768, 34219, 35734, 37316, 38968, 40693, 42495, 44376,
    46341, 48393, 50535, 52773, 55109, 57549, 60097, 62757,
};

static int64_t credit_of(const search *state)
{
    return state->settings.rate * (int64_t)state->carried.samples - 65536 * (int64_t)state->carried.decisions;
}

static int64_t mean_pace(const search *state, int64_t credit, int64_t remaining)
{
    const search_settings *settings = &state->settings;
    int32_t samples = (int32_t)clamp((int64_t)state->carried.samples, 0, 32767), horizon, reserve;
    if (settings->length) {
        horizon = bit_length((uint32_t)clamp(remaining, 16, 32767)) - 1;
        reserve = 64 + (int32_t)clamp(remaining, -4096, clamp((int64_t)(settings->length >> 5), 0, 4096));
    } else {
        horizon = least(most(bit_length((uint32_t)samples) - 1, 5), 13);
        reserve = least(64 + (samples >> 3), 2048);
    }
    int64_t surplus = (credit - reserve * INT32_C(65536)) >> horizon;
    return ((state->carried.hardness >> 8) - (int32_t)settings->rate - surplus) >> 12;
}

/* Half an octave above the anchor, unless each later sample's share calls for another. */
static int32_t anchored_pace(const search *state, int64_t credit, int64_t remaining)
{
    const search_settings *settings = &state->settings;
    int64_t samples = (int64_t)state->carried.samples, length = (int64_t)settings->length, reserve;
    int32_t rate = (int32_t)settings->rate, margin = rate - (INT32_C(2) << 16);
    uint32_t horizon;
    if (length) {
        horizon = (uint32_t)clamp(remaining, 16, UINT32_MAX);
        reserve = clamp(remaining >> 2, 0, clamp(length >> 5, 0, 4096));
    } else {
        horizon = (uint32_t)clamp(samples, 32, 8192);
        reserve = clamp(samples * least(margin, INT32_C(1) << 16) >> 19, 0, 2048);
    }
    int64_t surplus = credit - ((64 + reserve) << 16);
    int32_t shift = most(bit_length(horizon) - 8, 0), count = (int32_t)(horizon >> shift);
    int32_t share = divide((int32_t)clamp(rate * count + (surplus >> shift), 0, INT32_C(1) << 30), count);
    int32_t mean = ((state->carried.hardness >> 8) - share) >> 12, recent = ((state->recent >> 8) - share) >> 12;
    int32_t pace = least(16 * bit_length(settings->anchor) - 8, most(mean, recent));
    bool borrows = 2 * remaining > length && surplus + remaining * least(margin >> 1, 16384) > 0;
    return borrows ? pace : most(pace, mean);
}

static void replan(search *state, int64_t credit, int64_t remaining, int32_t bits)
{
    const search_settings *settings = &state->settings;
    int64_t pace = settings->anchor ? anchored_pace(state, credit, remaining) : mean_pace(state, credit, remaining);
    state->pace = (int32_t)clamp(pace, 16 * (bit_length(settings->step) - 1), 16 * (bits - 1));
    uint32_t rounding = settings->anchor ? 0 : 16384;
    int32_t step = (int32_t)((((uint64_t)octave[state->pace & 15] << (state->pace >> 4)) + rounding) >> 15);
    state->planned = most(step, (int32_t)settings->step);
}

/* Set the next sample's step, and return the most decisions that it may take. */
int32_t search_allow(search *state, int32_t *step)
{
    const search_settings *settings = &state->settings;
    int64_t samples = (int64_t)state->carried.samples, rate = settings->rate;
    int64_t credit = credit_of(state);
    int64_t remaining = settings->length ? (int64_t)settings->length - samples : 0;
    int32_t bits = bit_length(settings->span - 1);
    if (!samples)
        state->carried.hardness = most(bits - 9, 0) << 24;
    if (!state->age)
        state->recent = state->carried.hardness;
    if (!(state->age & 15))
        replan(state, credit, remaining, bits);
    int64_t lent = remaining > 1 ? (remaining - 1) * (rate >> 1) : 0;
    int32_t allowed = (int32_t)clamp((credit + rate + lent) >> 16, 1, 64);
    *step = most(state->planned, (int32_t)((settings->span - 1) >> least(allowed - 1, 24)) + 1);
    return allowed;
}

void search_charge(search *state, int32_t step, int32_t decisions)
{
    int32_t pace = most(state->pace, 16 * (bit_length((uint32_t)step) - 1));
    int32_t memory = bit_length((uint32_t)clamp((int64_t)state->carried.samples + 128, 0, 8192)) - 1;
    int32_t hardness = (16 * decisions + pace) << 20;
    if (state->settings.anchor) {
        int64_t length = (int64_t)state->settings.length;
        int64_t runway = length ? length - (int64_t)state->carried.samples : credit_of(state) >> 15;
        memory = least(memory, bit_length((uint32_t)clamp(runway, 128, 65536)) - 4);
    }
    state->recent += (hardness - state->recent) >> least(memory, 7);
    state->carried.hardness += (hardness - state->carried.hardness) >> memory;
}
