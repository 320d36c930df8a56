/* The rows of the rademacher matrix. */
#ifndef ONEBIT_PHILOX_H
#define ONEBIT_PHILOX_H

#include <stdint.h>

/* The 256 bits of Philox4x64-10 for the key (seed, 0) and the counter (number, 0, 0, 0). */
void philox_row(uint64_t seed, uint64_t number, uint8_t row[32]);

#endif
