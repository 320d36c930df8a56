/* The linear-int controller in 32-bit integers, checked against the vectors.h of `onebit export`. */
#include <stdio.h>
#include <string.h>

#include "vectors.h"

static int32_t clamp(int32_t value, int32_t low, int32_t high)
{
    return value < low ? low : value > high ? high : value;
}

int main(void)
{
    const int32_t top = ((int32_t)1 << (ONEBIT_DAC_BITS + ONEBIT_FRACTION_BITS)) - 1;
    int32_t state[ONEBIT_FRAME] = {0}, change[ONEBIT_FRAME] = {0};
    for (long i = 0, block = 0; i < ONEBIT_DECISIONS; i++) {
        if (i && onebit_frames[i] != onebit_frames[i - 1])
            memset(state, 0, sizeof state);
        int32_t sum = ONEBIT_ZERO;
        for (int j = 0; j < ONEBIT_FRAME; j++) {
            sum += onebit_rows[i][j] * state[j];
            change[j] += onebit_decisions[i] ? onebit_gains[i][j] : -onebit_gains[i][j];
        }
        if ((uint32_t)clamp(sum, 0, top) >> ONEBIT_FRACTION_BITS != onebit_codes[i])
            return printf("FAIL: vector %ld has another code\n", i), 1;
        if (!onebit_lasts[i])
            continue;
        for (int j = 0; j < ONEBIT_FRAME; j++) {
            state[j] = clamp(state[j] + change[j], -ONEBIT_LIMIT, ONEBIT_LIMIT);
            change[j] = 0;
        }
        if (memcmp(state, onebit_states[block++], sizeof state))
            return printf("FAIL: the state after vector %ld differs\n", i), 1;
    }
    printf("PASS: %d codes\n", ONEBIT_DECISIONS);
    return 0;
}
