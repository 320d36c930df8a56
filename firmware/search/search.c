/* One sample: the choice of each threshold. */
#include "parts.h"

/* The quantiles 32/64 to 63/64 of Student's t, in 1,024ths of its mean absolute value. */
static const int16_t quantiles[32] = {
    0,   44,  89,  134, 179,  224,  270,  316,  363,  411,  460,  510,  562,  614,  669,  725,
    784, 846, 910, 978, 1050, 1128, 1212, 1303, 1404, 1517, 1647, 1799, 1986, 2229, 2577, 3202,
};

/* The sample lies in the cells low to high - 1. */
typedef struct {
    int32_t low, high, aim, node, half, centre, spread, reach;
} interval;

bool search_start(search *state, search_settings settings, search_carried carried)
{
    if (settings.kind > SEARCH_PREDICTIVE || settings.span > UINT32_C(1) << 24 || !settings.step ||
        settings.step >= settings.span || settings.anchor >= settings.span || settings.order > SEARCH_MOST_ORDER ||
        settings.noise > UINT32_C(1) << 22 ||
        (settings.rate && (settings.rate < UINT32_C(2) << 16 || settings.rate > UINT32_C(64) << 16)) ||
        (settings.length | carried.samples | carried.decisions >> 6) >> 41 || carried.hardness < 0)
        return false;
    int32_t span = (int32_t)settings.span, up = 25 - bit_length(settings.span - 1), whole = span << up;
    uint32_t needed = (uint32_t)bit_length((uint32_t)divide(span - 1, (int32_t)settings.step));
    if (settings.deadline && settings.deadline < needed)
        return false;
    if (!settings.deadline || settings.deadline > SEARCH_MOST_DECISIONS)
        settings.deadline = SEARCH_MOST_DECISIONS;
    *state = (search){.settings = settings, .carried = carried, .up = up};
    state->last = state->level = state->guess = whole / 2;
    state->fast = state->slow = 2 * whole;
    return true;
}

static int32_t from_the_last_code(const interval *in, int32_t middle)
{
    if (in->low <= in->aim && in->aim < in->high)
        return in->low < in->aim ? in->aim : in->aim + 1;
    int32_t cell = in->low > in->aim ? in->low + (in->low & -in->low) : in->high - (in->high & -in->high);
    return in->low < cell && cell < in->high ? cell : middle;
}

static int32_t at_the_median(interval *in, int32_t middle)
{
    while (in->half && (in->aim <= in->low || in->aim >= in->high)) {
        in->node += in->aim <= in->low ? in->half : -in->half;
        in->half >>= 1;
        int32_t quantile = in->node >= 32 ? quantiles[in->node - 32] : -quantiles[32 - in->node];
        in->aim = (in->centre + (int32_t)((int64_t)in->spread * quantile >> 10)) >> 4;
    }
    if (in->low < in->aim && in->aim < in->high)
        return in->aim;
    int32_t reach = in->reach;
    in->reach = least(2 * reach, INT32_C(1) << 24);
    if (in->node == 63 && in->aim <= in->low)
        return least(middle, in->low + reach);
    if (in->node == 1 && in->aim >= in->high)
        return most(middle, in->high - reach);
    return middle;
}

search_result search_convert(search *state)
{
    const search_settings *settings = &state->settings;
    const search_kind kind = settings->kind;
    int32_t span = (int32_t)settings->span, step = (int32_t)settings->step, count = 0;
    int32_t left = (int32_t)settings->deadline;
    bool over_range = search_hold();
    if (settings->rate)
        left = least(left, search_allow(state, &step));

    int32_t width = step << state->up;
    interval in = {0, divide(span + step - 1, step), 0, 32, 16, 0, 0, 0};
    if (kind == SEARCH_LSB_FIRST) {
        in.aim = divide(state->last, width);
    } else if (kind == SEARCH_PREDICTIVE) {
        in.centre = divide(16 * state->guess, width) + 8;
        in.spread = most(divide(16 * scale(state), width), 4);
        in.aim = in.centre >> 4, in.reach = most(in.spread >> 4, 1);
    }

    uint64_t decisions = 0, bit = 1;
    const uint32_t first_code = settings->first_code, codes = (uint32_t)step * settings->stride;
    for (; in.high - in.low > 1; left--, count++, bit <<= 1) {
        int32_t cell = (in.low + in.high) >> 1;
        if (kind == SEARCH_PREDICTIVE)
            cell = at_the_median(&in, cell);
        else if (kind == SEARCH_LSB_FIRST)
            cell = from_the_last_code(&in, cell);
        if (kind != SEARCH_SAR && left <= 24) { /* either side must still be bisected in time */
            int32_t side = INT32_C(1) << (left - 1);
            cell = least(most(cell, in.high - side), in.low + side);
        }
        search_set_dac(first_code + (uint32_t)cell * codes);
        if (search_read_comparator())
            in.low = cell, decisions |= bit;
        else
            in.high = cell;
    }

    int32_t up = state->up, estimate = (in.low * step + least(in.high * step, span)) << (up - 1);
    for (uint32_t by = 2; settings->noise && left; by++, left--, count++, bit <<= 1) { /* spare decisions refine */
        int32_t level = least(most(((estimate >> (up - 1)) + 1) >> 1, 1), span - 1), sign = -1;
        search_set_dac(first_code + (uint32_t)level * settings->stride);
        if (search_read_comparator())
            sign = 1, decisions |= bit;
        int32_t push = most((int32_t)(3 * settings->noise >> 1) + sign * ((level << up) - estimate), 0);
        estimate = least(most(estimate + sign * divide(push, (int32_t)by), 0), span << up);
    }

    state->last = estimate;
    if (kind == SEARCH_PREDICTIVE)
        search_learn(state, width);
    if (settings->rate)
        search_charge(state, step, count);
    state->age++, state->carried.samples++, state->carried.decisions += (uint32_t)count;
    return (search_result){decisions, (uint32_t)estimate >> (up - 1), (uint8_t)count, over_range};
}
