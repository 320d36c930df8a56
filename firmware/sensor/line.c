#include "line.h"

#include "hal.h"

uint32_t crc32_add(uint32_t crc, const uint8_t *bytes, size_t count)
{
    crc = ~crc;
    while (count--) {
        crc ^= *bytes++;
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? UINT32_C(0xEDB88320) : 0);
    }
    return ~crc;
}

uint64_t little_endian(const uint8_t *bytes, size_t count)
{
    uint64_t value = 0;
    while (count--)
        value = value << 8 | bytes[count];
    return value;
}

void line_send(uint8_t *message, size_t length)
{
    const uint8_t zero = 0;
    uint32_t crc = crc32_add(0, message, length);
    for (int i = 0; i < 4; i++)
        message[length++] = (uint8_t)(crc >> 8 * i);

    hal_send(&zero, 1); /* ends whatever noise came before */
    for (size_t start = 0; start <= length;) {
        uint8_t run = 0;
        while (run < 254 && start + run < length && message[start + run])
            run++;
        uint8_t code = run + 1;
        hal_send(&code, 1);
        hal_send(message + start, run);
        start += run + (run < 254);
    }
    hal_send(&zero, 1);
}

int line_receive(uint8_t *message, size_t capacity, uint32_t milliseconds)
{
    size_t length = 0;
    int code = 0, left = 0; /* of the COBS run in hand */
    for (;;) {
        int byte = hal_receive(milliseconds);
        if (byte < 0)
            return LINE_SILENT;
        if (byte == 0 && code)
            break;
        if (byte == 0)
            continue;
        bool literal = left > 0, implied_zero = !literal && code && code < 255;
        if ((literal || implied_zero) && length <= capacity) {
            if (length < capacity)
                message[length] = literal ? (uint8_t)byte : 0;
            length++;
        }
        if (literal)
            left--;
        else
            code = byte, left = byte - 1;
    }
    if (left || length < 5 || length > capacity)
        return LINE_GARBLED;
    length -= 4;
    return crc32_add(0, message, length) == little_endian(message + length, 4) ? (int)length : LINE_GARBLED;
}
