#include "converter.h"

#include <string.h>

#include "extension.h"
#include "search.h"

#define MOST_CLIPPED 64                       /* frames in a packet */
#define HEAD_BYTES (176 + 2 * MOST_CLIPPED)   /* a reply's keys, which go just before its decisions */
#define MOST_BITS (UINT32_C(8) * CONVERTER_PACKET_BYTES)

#ifdef __GNUC__ /* keeps a packet's contents on the right side of the count that hands it over */
#define IN_ORDER() __asm__ volatile("" ::: "memory")
#else
#define IN_ORDER()
#endif

typedef struct {
    uint64_t start;
    uint32_t samples, frames, bits;
    bool fresh, last;
    uint16_t clipped_count, clipped[MOST_CLIPPED];
    uint8_t bytes[HEAD_BYTES + CONVERTER_PACKET_BYTES + 4];
} packet;

/* The tick interrupts the sensor's loop, and neither takes a lock. While `running`, only the tick moves
 * `closed` or touches `now`, and only the loop moves `logged` or touches a closed packet. */
static packet ring[CONVERTER_PACKETS];
static volatile unsigned closed, logged;
static volatile bool running, ended;

static const sensor_config *config;
static void (*seek)(uint64_t), (*idle)(void);

static struct { /* from the welcome */
    search_settings settings;
    search_carried carried;
    uint64_t stretch;
} agreed;

static struct { /* the tick's own */
    search state;
    packet *open;
    uint64_t sample, frame;
    uint32_t most_frames, within; /* of a packet; the place in the frame */
    bool skipping, fresh, clipped;
} now;

static struct {
    uint64_t frame, sample;
} oldest; /* the place for which the oldest packet is the answer */

static void close_packet(bool last)
{
    now.open->last = last, now.open = NULL;
    IN_ORDER();
    closed++;
}

/* A frame is converted whole or not at all, so nothing is ever dropped after its conversion. */
static void begin_frame(void)
{
    now.skipping = !now.open && closed - logged == CONVERTER_PACKETS;
    now.fresh |= now.skipping;
    if (now.skipping)
        return;
    if (!now.open) {
        now.open = &ring[closed % CONVERTER_PACKETS];
        now.open->start = now.sample, now.open->fresh = now.fresh;
        now.open->samples = now.open->frames = now.open->bits = now.open->clipped_count = 0;
    }
    if (now.fresh || now.frame % agreed.stretch == 0)
        search_start(&now.state, agreed.settings, now.state.carried);
    now.fresh = now.clipped = false;
    now.frame++, now.open->frames++;
}

static void append(packet *to, search_result result)
{
    for (; result.count; result.count--, result.decisions >>= 1, to->bits++) {
        uint8_t *byte = &to->bytes[HEAD_BYTES + to->bits / 8];
        *byte = (uint8_t)((to->bits % 8 ? *byte : 0u) | (result.decisions & 1) << to->bits % 8);
    }
    if (result.over_range && !now.clipped)
        to->clipped[to->clipped_count++] = (uint16_t)(to->frames - 1), now.clipped = true;
    to->samples++;
}

void converter_tick(void)
{
    if (!running || ended)
        return;
    if (!now.within)
        begin_frame();
    now.within = now.within + 1 == config->frame ? 0 : now.within + 1;
    now.sample++;
    if (now.skipping)
        return;
    packet *open = now.open;
    append(open, search_convert(&now.state));
    if (now.sample == config->length)
        converter_stop();
    else if (!now.within && (open->bits + SEARCH_MOST_DECISIONS * (uint32_t)config->frame > MOST_BITS ||
                             open->frames >= now.most_frames || open->clipped_count == MOST_CLIPPED ||
                             now.frame % agreed.stretch == 0))
        close_packet(false);
}

void converter_stop(void)
{
    if (running && now.open) /* if not running, the sensor's loop may be emptying the ring */
        close_packet(true);
    IN_ORDER();
    ended = true;
}

static void restart(const request *asked)
{
    running = false;
    IN_ORDER();
    closed = logged = 0;
    now.open = NULL, now.within = 0, now.fresh = true, now.frame = asked->frame;
    /* Nobody knows how much of a live source went by. A frame's worth marks the place. */
    now.sample = asked->sample + (!seek && asked->sample ? config->frame : 0);
    now.state.carried = agreed.carried;
    if (seek)
        ended = asked->sample >= config->length, seek(asked->sample);
    IN_ORDER();
}

static bool read_welcome(const request *asked)
{
    static const char *const names[] = {"sar", "lsb-first", "predictive"};
    if (!asked->search.at) /* under projections the sensor's loop sets the DAC, so the tick must not */
        return running = false;
    uint64_t span = 0, step = 0, stretch = 0, first = 0, stride = 1, order = 0, deadline = 0, rate = 0;
    uint64_t length = 0, anchor = 0, noise = 0, samples = 0, decisions = 0, hardness = 0;
    pack_item name = {PACK_OTHER, 0, NULL};
    const pack_field fields[] = {
        {"name", .text = &name},             {"span", .number = &span},
        {"step", .number = &step},           {"stretch", .number = &stretch},
        {"first_code", .number = &first},    {"stride", .number = &stride},
        {"order", .number = &order},         {"deadline", .number = &deadline},
        {"rate", .number = &rate},           {"length", .number = &length},
        {"anchor", .number = &anchor},       {"noise", .number = &noise},
        {"samples", .number = &samples},     {"decisions", .number = &decisions},
        {"hardness", .number = &hardness},
    };
    reader settings = asked->search, carried = asked->carried;
    pack_read_fields(&settings, fields, 12);
    if (carried.at)
        pack_read_fields(&carried, fields + 12, 3);
    unsigned kind = 0;
    while (kind < 3 && !pack_is(name, names[kind]))
        kind++;
    if (settings.failed || carried.failed || kind == 3 || !stretch || hardness >> 31 ||
        (span | step | first | stride | order | deadline | rate | anchor | noise) >> 32 ||
        SEARCH_MOST_DECISIONS * (uint32_t)config->frame > MOST_BITS)
        return false;

    const search_settings *old = &agreed.settings;
    if (old->kind != kind || old->span != span || old->step != step || old->first_code != first ||
        old->stride != stride || old->order != order || old->deadline != deadline || old->rate != rate ||
        old->length != length || old->anchor != anchor || old->noise != noise || agreed.stretch != stretch) {
        running = false;
        IN_ORDER();
        agreed.stretch = stretch;
        agreed.settings = (search_settings){(search_kind)kind, (uint32_t)span,   (uint32_t)step,
                                            (uint32_t)first,   (uint32_t)stride, (uint32_t)order,
                                            (uint32_t)deadline, (uint32_t)rate,  length,
                                            (uint32_t)anchor,  (uint32_t)noise};
    }
    agreed.carried = (search_carried){samples, decisions, (int32_t)hardness};
    return running || search_start(&now.state, agreed.settings, agreed.carried);
}

/* The packet that answers this request, or none if the source has ended. */
static packet *next_packet(const request *asked)
{
    packet *first = &ring[logged % CONVERTER_PACKETS];
    bool again = running && asked->frame == oldest.frame && asked->sample == oldest.sample;
    if (running && closed != logged && asked->frame == oldest.frame + first->frames &&
        asked->sample == first->start + first->samples)
        logged++;
    else if (!again)
        restart(asked);
    oldest.frame = asked->frame, oldest.sample = asked->sample;
    /* A live packet closes within half a second, so that the controller never takes us for dead. */
    if (seek || !running)
        now.most_frames = seek ? (uint32_t)asked->count : 1 + (config->rate ? config->rate / 2 : 512) / config->frame;
    IN_ORDER();
    running = true;
    while (closed == logged && !ended)
        seek ? converter_tick() : idle();
    IN_ORDER();
    return closed == logged ? NULL : &ring[logged % CONVERTER_PACKETS];
}

static uint8_t *convert(const request *asked, uint8_t *head, uint8_t *out, size_t *length)
{
    packet *answer = next_packet(asked);
    if (!answer) {
        answer = &ring[0];
        answer->start = now.sample; /* beyond the request's, if the last frames went by */
        answer->samples = answer->bits = answer->clipped_count = 0;
        answer->fresh = false, answer->last = true;
    }
    uint8_t keys[HEAD_BYTES], *bits = answer->bytes + HEAD_BYTES;
    memcpy(keys, head, (size_t)(out - head));
    out = keys + (out - head);
    pack_map(keys, 7u + answer->fresh + answer->last + (answer->clipped_count > 0));
    out = pack_number(pack_text(out, "start"), answer->start);
    out = pack_number(pack_text(out, "samples"), answer->samples);
    if (answer->fresh)
        out = pack_bool(pack_text(out, "fresh"), true);
    if (answer->last)
        out = pack_bool(pack_text(out, "last"), true);
    if (answer->clipped_count) {
        out = pack_list(pack_text(pack_list(pack_text(out, "over_range"), 3), "u2"), 1);
        out = pack_bin(pack_number(out, answer->clipped_count), (uint16_t)(2 * answer->clipped_count));
        for (unsigned i = 0; i < answer->clipped_count; i++)
            *out++ = (uint8_t)answer->clipped[i], *out++ = (uint8_t)(answer->clipped[i] >> 8);
    }
    uint16_t count = (uint16_t)((answer->bits + 7) / 8);
    out = pack_list(pack_text(pack_list(pack_text(out, "decisions"), 3), "sign"), 1);
    out = pack_bin(pack_number(out, answer->bits), count);
    *length = (size_t)(out - keys) + count;
    return memcpy(bits - (out - keys), keys, (size_t)(out - keys));
}

static void start(const sensor_config *settings)
{
    running = ended = false;
    config = settings;
}

static const sensor_extension searches = {start, read_welcome, convert};

void converter_use_recording(void (*move)(uint64_t))
{
    seek = move, idle = NULL;
    sensor_extend(&searches);
}

void converter_use_live(void (*wait)(void))
{
    seek = NULL, idle = wait;
    sensor_extend(&searches);
}
