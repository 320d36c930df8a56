/* The search library alone, behind an ideal comparator: DAC codes in, decisions out as 0 and 1.
 * usage: check_search KIND SPAN STEP FIRST_CODE STRIDE ORDER DEADLINE RATE LENGTH STRETCH_SAMPLES [ANCHOR [NOISE]] */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "search.h"

static uint32_t sample, threshold;

bool search_hold(void) { return false; }
void search_set_dac(uint32_t code) { threshold = code; }
bool search_read_comparator(void) { return sample >= threshold; }

int main(int count, char **words)
{
    uint32_t n[12] = {0};
    for (int i = 1; i < count && i <= 12; i++)
        n[i - 1] = (uint32_t)strtoul(words[i], NULL, 10);
    search_settings settings = {(search_kind)n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[10], n[11]};
    static search state;
    while (scanf("%" SCNu32, &sample) == 1) {
        if (!n[9] || (state.carried.samples % n[9] == 0 && !search_start(&state, settings, state.carried))) {
            fputs("a setting is missing or out of its range\n", stderr);
            return 2;
        }
        for (search_result result = search_convert(&state); result.count--; result.decisions >>= 1)
            putchar(result.decisions & 1 ? '1' : '0');
    }
    return 0;
}
