#include "philox.h"

/* C99 has no 128-bit product, and a Cortex-M multiplies 32 bits at a time. */
static uint64_t high_word(uint64_t a, uint64_t b)
{
    uint64_t a0 = (uint32_t)a, a1 = a >> 32, b0 = (uint32_t)b, b1 = b >> 32;
    uint64_t middle = a1 * b0 + (a0 * b0 >> 32);
    return a1 * b1 + (middle >> 32) + ((a0 * b1 + (uint32_t)middle) >> 32);
}

void philox_row(uint64_t seed, uint64_t number, uint8_t row[32])
{
    const uint64_t m0 = UINT64_C(0xD2E7470EE14C6C93), m1 = UINT64_C(0xCA5A826395121157);
    uint64_t c[4] = {number, 0, 0, 0}, k0 = seed, k1 = 0;
    for (int round = 0; round < 10; round++) {
        uint64_t first = c[0], third = c[2];
        c[0] = high_word(m1, third) ^ c[1] ^ k0;
        c[1] = m1 * third;
        c[2] = high_word(m0, first) ^ c[3] ^ k1;
        c[3] = m0 * first;
        k0 += UINT64_C(0x9E3779B97F4A7C15);
        k1 += UINT64_C(0xBB67AE8584CAA73B);
    }
    for (int i = 0; i < 32; i++)
        row[i] = (uint8_t)(c[i / 8] >> 8 * (i % 8));
}
