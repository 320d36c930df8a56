/* A onebit sensor in C99, with no heap and no floating point. docs/protocol.md is its specification. */
#ifndef ONEBIT_SENSOR_H
#define ONEBIT_SENSOR_H

#include <stdbool.h>
#include <stdint.h>

#define SENSOR_MAX_FRAME 256    /* samples, so that a row is one Philox output */
#define SENSOR_MAX_MESSAGE 1024 /* bytes in a request; a longer block comes in several */

typedef struct {
    const char *name; /* at most 40 bytes */
    uint16_t frame;
    int32_t low, high; /* the input range, in counts */
    uint64_t seed;
    /* Code c stands for (c - 2^(dac_bits - 1)) * dac_step / 2^shift counts. */
    uint8_t dac_bits, shift;
    uint32_t dac_step;
    uint32_t noise;    /* rms, over 2^shift; above 0, the controller also calibrates, and may refine */
    uint32_t rate;     /* samples a second, or 0 */
    uint64_t length;   /* of a recording, or 0 for a live source */
    uint32_t identity; /* a recording's checksum, or a number that differs at each live start */
} sensor_config;

typedef enum { SENSOR_RUNNING, SENSOR_DONE, SENSOR_REFUSED } sensor_status;

/* For a live source, before sensor_start. `lost` is called after each hal_hold, and gives the
 * samples that went by between the last frame and this one. Without it, the estimate of a
 * projection method has no time axis. */
void sensor_count_lost(uint64_t (*lost)(void));

/* Likewise: begin a new log at this start, rather than resume an unfinished one of this name. */
void sensor_begin_anew(void);

/* Likewise, for a DAC that is not binary: its dac_bits weights, up to 24, in steps and MSB first.
 * A code is then a pattern of bits, and the controller runs only sar, as a redundant converter. */
void sensor_use_weights(const uint32_t *weights);

/* Twice the threshold that a code stands for, in 2^-shift counts about the centre of the range. */
int64_t sensor_threshold(const sensor_config *config, uint32_t code);

void sensor_start(const sensor_config *config);

/* Wait up to a second for a message, and act on it. */
sensor_status sensor_step(void);

#endif
