/* As much msgpack as a sensor needs, in place, in the caller's buffers. */
#ifndef ONEBIT_PACK_H
#define ONEBIT_PACK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    const uint8_t *at, *end;
    bool failed; /* stays set; whatever is read after that is 0 */
} reader;

typedef enum { PACK_NUMBER, PACK_BYTES, PACK_LIST, PACK_MAP, PACK_OTHER } pack_kind;

typedef struct {
    pack_kind kind;
    uint64_t value;       /* a number or truth value, or how many bytes, items or pairs follow */
    const uint8_t *bytes; /* of a str or bin */
} pack_item;

/* Read the head of the next item, and fail unless it is of this kind. */
pack_item pack_read(reader *in, pack_kind kind);
void pack_skip(reader *in);
bool pack_is(pack_item item, const char *text);

/* Where the value of a key goes. Give one of the three; `later` is left standing before it. */
typedef struct {
    const char *key;
    uint64_t *number;
    pack_item *text;
    reader *later;
} pack_field;

/* Read a map. Other keys are passed over, but it fails if the map lists one as required. */
void pack_read_fields(reader *in, const pack_field *fields, size_t count);

/* Each writer returns the place after what it wrote. */
uint8_t *pack_map(uint8_t *out, unsigned pairs); /* up to 15 */
uint8_t *pack_list(uint8_t *out, unsigned items);
uint8_t *pack_text(uint8_t *out, const char *text);
uint8_t *pack_bin(uint8_t *out, uint16_t count); /* only the head */
uint8_t *pack_bool(uint8_t *out, bool value);
uint8_t *pack_number(uint8_t *out, uint64_t value);
uint8_t *pack_real(uint8_t *out, int64_t value, unsigned shift); /* value / 2^shift, below 2^53 */

#endif
