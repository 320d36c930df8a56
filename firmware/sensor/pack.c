#include "pack.h"

#include <string.h>

static const uint8_t *take(reader *in, uint64_t count)
{
    in->failed |= count > (uint64_t)(in->end - in->at);
    if (in->failed)
        return NULL;
    in->at += count;
    return in->at - count;
}

static uint64_t big_endian(reader *in, unsigned count)
{
    const uint8_t *bytes = take(in, count);
    uint64_t value = 0;
    while (bytes && count--)
        value = value << 8 | *bytes++;
    return value;
}

static pack_item next(reader *in)
{
    unsigned tag = (unsigned)big_endian(in, 1);
    pack_item item = {PACK_OTHER, 0, NULL};
    if (tag < 0x80)
        item.kind = PACK_NUMBER, item.value = tag;
    else if (tag < 0xa0)
        item.kind = tag < 0x90 ? PACK_MAP : PACK_LIST, item.value = tag & 15;
    else if (tag < 0xc0)
        item.kind = PACK_BYTES, item.value = tag & 31;
    else if (tag == 0xc2 || tag == 0xc3)
        item.kind = PACK_NUMBER, item.value = tag & 1;
    else if (tag >= 0xc4 && tag <= 0xc6)
        item.kind = PACK_BYTES, item.value = big_endian(in, 1u << (tag - 0xc4));
    else if (tag == 0xca || tag == 0xcb)
        take(in, 4u << (tag - 0xca));
    else if (tag >= 0xcc && tag <= 0xd3)
        item.kind = tag < 0xd0 ? PACK_NUMBER : PACK_OTHER, item.value = big_endian(in, 1u << (tag & 3));
    else if (tag >= 0xd9 && tag <= 0xdb)
        item.kind = PACK_BYTES, item.value = big_endian(in, 1u << (tag - 0xd9));
    else if (tag >= 0xdc && tag <= 0xdf)
        item.kind = tag < 0xde ? PACK_LIST : PACK_MAP, item.value = big_endian(in, 2u << (tag & 1));
    else if (tag != 0xc0 && tag < 0xe0)
        in->failed = true; /* extension types, which the protocol does not use */
    if (item.kind == PACK_BYTES)
        item.bytes = take(in, item.value);
    return item;
}

pack_item pack_read(reader *in, pack_kind kind)
{
    pack_item item = next(in), nothing = {kind, 0, NULL};
    in->failed |= item.kind != kind;
    return in->failed ? nothing : item;
}

void pack_skip(reader *in)
{
    for (uint64_t pending = 1; pending && !in->failed; pending--) {
        pack_item item = next(in);
        pending += item.kind == PACK_LIST ? item.value : item.kind == PACK_MAP ? 2 * item.value : 0;
    }
}

bool pack_is(pack_item item, const char *text)
{
    return item.bytes && item.value == strlen(text) && !memcmp(item.bytes, text, strlen(text));
}

static uint8_t *put(uint8_t *out, unsigned tag, uint64_t value, unsigned count)
{
    *out++ = (uint8_t)tag;
    while (count--)
        *out++ = (uint8_t)(value >> 8 * count);
    return out;
}

uint8_t *pack_map(uint8_t *out, unsigned pairs) { return put(out, 0x80 + pairs, 0, 0); }
uint8_t *pack_list(uint8_t *out, unsigned items) { return items < 16 ? put(out, 0x90 + items, 0, 0) : put(out, 0xdc, items, 2); }
uint8_t *pack_bin(uint8_t *out, uint16_t count) { return put(out, 0xc5, count, 2); }
uint8_t *pack_bool(uint8_t *out, bool value) { return put(out, 0xc2 + value, 0, 0); }

uint8_t *pack_text(uint8_t *out, const char *text)
{
    size_t count = strlen(text);
    out = count < 32 ? put(out, 0xa0 + (unsigned)count, 0, 0) : put(out, 0xd9, count, 1);
    memcpy(out, text, count);
    return out + count;
}

uint8_t *pack_number(uint8_t *out, uint64_t value)
{
    if (value < 128)
        return put(out, (unsigned)value, 0, 0);
    return value >> 32 ? put(out, 0xcf, value, 8) : put(out, 0xce, value, 4);
}

/* The bits of a double, put together with integers. */
uint8_t *pack_real(uint8_t *out, int64_t value, unsigned shift)
{
    const uint64_t leading = UINT64_C(1) << 52;
    uint64_t mantissa = (uint64_t)(value < 0 ? -value : value), exponent = 1023 + 52 - shift;
    if (!mantissa)
        return pack_number(out, 0);
    for (; mantissa < leading; exponent--)
        mantissa <<= 1;
    return put(out, 0xcb, (uint64_t)(value < 0) << 63 | exponent << 52 | (mantissa - leading), 8);
}

static void read_required(reader *in, const pack_field *fields, size_t count)
{
    for (uint64_t keys = pack_read(in, PACK_LIST).value; keys && !in->failed; keys--) {
        pack_item key = pack_read(in, PACK_BYTES);
        bool known = false;
        for (size_t i = 0; i < count; i++)
            known |= pack_is(key, fields[i].key);
        in->failed |= !known;
    }
}

void pack_read_fields(reader *in, const pack_field *fields, size_t count)
{
    for (uint64_t pairs = pack_read(in, PACK_MAP).value; pairs && !in->failed; pairs--) {
        pack_item key = pack_read(in, PACK_BYTES);
        pack_field field = {NULL, NULL, NULL, NULL};
        for (size_t i = 0; i < count; i++)
            field = pack_is(key, fields[i].key) ? fields[i] : field;
        if (field.later)
            *field.later = *in;
        if (field.number)
            *field.number = pack_read(in, PACK_NUMBER).value;
        else if (field.text)
            *field.text = pack_read(in, PACK_BYTES);
        else if (pack_is(key, "required"))
            read_required(in, fields, count);
        else
            pack_skip(in);
    }
}
