/* Under a budget, the step that the decisions spent so far allow. */
#include "parts.h"

/* 2^(i/16), in 32,768ths. */
static const uint16_t octave[16] = {
    32768, 34219, 35734, 37316, 38968, 40693, 42495, 44376,
    46341, 48393, 50535, 52773, 55109, 57549, 60097, 62757,
};

static void replan(search *state, int64_t credit, int64_t remaining, int32_t bits)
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
    int64_t pace = ((state->carried.hardness >> 8) - (int32_t)settings->rate - surplus) >> 12;
    state->pace = (int32_t)clamp(pace, 16 * (bit_length(settings->step) - 1), 16 * (bits - 1));
    int32_t step = (int32_t)((((uint64_t)octave[state->pace & 15] << (state->pace >> 4)) + 16384) >> 15);
    state->planned = most(step, (int32_t)settings->step);
}

/* Set the next sample's step, and return the most decisions that it may take. */
int32_t search_allow(search *state, int32_t *step)
{
    const search_settings *settings = &state->settings;
    int64_t samples = (int64_t)state->carried.samples, rate = settings->rate;
    int64_t credit = rate * samples - 65536 * (int64_t)state->carried.decisions;
    int64_t remaining = settings->length ? (int64_t)settings->length - samples : 0;
    int32_t bits = bit_length(settings->span - 1);
    if (!samples)
        state->carried.hardness = most(bits - 9, 0) << 24;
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
    state->carried.hardness += (((16 * decisions + pace) << 20) - state->carried.hardness) >> memory;
}
