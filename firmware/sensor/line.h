/* Messages on a serial line: each with its CRC, in COBS, between zero bytes. */
#ifndef ONEBIT_LINE_H
#define ONEBIT_LINE_H

#include <stddef.h>
#include <stdint.h>

enum { LINE_SILENT = -1, LINE_GARBLED = -2 };

/* Continue a CRC-32, from 0. */
uint32_t crc32_add(uint32_t crc, const uint8_t *bytes, size_t count);

/* `message` needs room for four more bytes. */
void line_send(uint8_t *message, size_t length);

/* The length of the next message without its CRC, which stays behind it; or one of the above. */
int line_receive(uint8_t *message, size_t capacity, uint32_t milliseconds);

uint64_t little_endian(const uint8_t *bytes, size_t count);

#endif
