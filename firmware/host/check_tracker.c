/* The tracker alone: decisions in as 0 and 1, and the code of each out.
 * usage: check_tracker BITS TICKS NOISE */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "tracker.h"

static uint32_t number(const char *word) { return (uint32_t)strtoul(word, NULL, 10); }

int main(int count, char **words)
{
    tracker state;
    if (count != 4 || !tracker_start(&state, number(words[1]), number(words[2]), number(words[3]))) {
        fputs("a setting is missing or out of its range\n", stderr);
        return 2;
    }
    for (int decision; (decision = getchar()) == '0' || decision == '1';) {
        printf("%" PRIu32 "\n", tracker_propose(&state));
        tracker_tell(&state, decision == '1');
    }
    return 0;
}
