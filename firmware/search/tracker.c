/* The rule of `tracking`. A right shift of a negative value must round down, as it does in GCC and Clang. */
#include "tracker.h"

#define RANGE_BITS 28
#define TOP ((INT32_C(1) << RANGE_BITS) - 1)
#define MOST_STEP (INT32_C(1) << (RANGE_BITS - 2))

static const struct {
    uint8_t least_ticks;
    tracker_shifts shifts;
} LOOPS[] = {
    {32, {3, 3, 4, 8, 5}}, {12, {3, 2, 3, 6, 6}}, {6, {3, 2, 2, 2, 5}}, {3, {3, 1, 5, 3, 2}}, {2, {4, 1, 6, 2, 5}},
};

bool tracker_start(tracker *state, uint32_t bits, uint32_t ticks, uint32_t noise)
{
    if (bits < 2 || bits > TRACKER_MOST_BITS || ticks < 2)
        return false;
    uint32_t row = 0, half = UINT32_C(1) << (bits - 1);
    while (ticks < LOOPS[row].least_ticks)
        row++;
    state->shifts = LOOPS[row].shifts;
    state->fraction = (uint8_t)(RANGE_BITS - bits);
    state->least_step = (int32_t)((noise < 1 ? 1 : noise < half ? noise : half) << (state->fraction - 1));
    state->position = INT32_C(1) << (RANGE_BITS - 1), state->step = MOST_STEP;
    state->slope = state->curve = 0;
    state->last = true, state->repeated = false;
    return true;
}

void tracker_tell(tracker *state, bool above)
{
    int32_t step = state->step;
    if (above != state->last) {
        step -= step >> state->shifts.shrink;
        state->step = step = step > state->least_step ? step : state->least_step;
        state->last = above, state->repeated = false;
    } else if (state->repeated) {
        step += step >> 1;
        state->step = step = step < MOST_STEP ? step : MOST_STEP;
    } else
        state->repeated = true;

    int32_t push = above ? step : -step;
    int32_t slope = state->slope + (push >> state->shifts.slope_gain);
    int32_t position = state->position + push + slope;
    if (position >= 0 && position <= TOP) {
        int32_t curve = state->curve + (push >> state->shifts.curve_gain);
        state->position = position;
        state->slope = slope + curve - (slope >> state->shifts.slope_leak);
        state->curve = curve - (curve >> state->shifts.curve_leak);
    } else { /* nothing may build up while the input is clipped */
        state->position = position < 0 ? 0 : TOP;
        state->slope = state->curve = 0, state->repeated = false;
    }
}
