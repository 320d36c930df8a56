/* The rule of `tracking`, in C99 with 32-bit integers, no multiplication and no hardware layer.
 * docs/arithmetic.md has the rule. At each tick of a timer:
 *     tracker_tell(&state, read_comparator());
 *     set_dac(tracker_propose(&state));
 */
#ifndef ONEBIT_TRACKER_H
#define ONEBIT_TRACKER_H

#include <stdbool.h>
#include <stdint.h>

#define TRACKER_MOST_BITS 24

typedef struct {
    uint8_t shrink, slope_gain, curve_gain, slope_leak, curve_leak;
} tracker_shifts;

typedef struct {
    int32_t position, slope, curve, step; /* these and the next two are all that a tick changes */
    bool last, repeated;
    uint8_t fraction;
    tracker_shifts shifts;
    int32_t least_step;
} tracker;

/* Start at mid-range. `ticks` is per sample, and `noise` is rms, in whole codes.
 * False if a setting is out of its range. */
bool tracker_start(tracker *state, uint32_t bits, uint32_t ticks, uint32_t noise);

/* The DAC's code for this tick. */
static inline uint32_t tracker_propose(const tracker *state) { return (uint32_t)state->position >> state->fraction; }

/* Take in whether the input was at or above the code, and move on to the next tick. */
void tracker_tell(tracker *state, bool above);

#endif
