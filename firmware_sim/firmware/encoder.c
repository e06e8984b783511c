/* Levels lie half-way between ADC codes, so that no sample is ever exactly on one. A reference r means r + 1/2. */
#include "encoder.h"

#include <stddef.h>

#include "framing.h"

#define DATA 0x90
#define MOST_EVENTS 48
#define LONGEST_FRAME_US 3000 /* with a scan on top, an event's offset still fits in 12 bits */
#define TRIGGER 8
#define TOP_CODE ((1 << ADC_BITS) - 1)

/* Sent as it lies in memory: a port must be little-endian. */
static struct __attribute__((packed)) {
    uint8_t type, tag;
    uint16_t sequence;
    uint32_t base;
    uint16_t span, lost;
    uint8_t clipped;
    int16_t levels[MAX_INPUTS];
} head;
static uint16_t events[MOST_EVENTS];
static uint8_t event_count;

static const struct settings *settings;
static int16_t reference[MAX_INPUTS], previous[MAX_INPUTS];
static uint8_t input, unprimed;
static uint16_t scan_us, now; /* `now` is the time of the coming sample, from the frame's base */
static uint32_t period_slots, until_trigger;

/* The coming sample's events lie within the scan before it, so no later event is earlier than the new base. */
void encoder_flush(void) {
    head.span = now > scan_us ? now - scan_us : 0;
    frame_begin();
    frame_put(&head, offsetof(__typeof__(head), levels) + 2 * settings->inputs);
    frame_put(events, 2 * event_count);
    frame_end();
    head.sequence++;
    head.base += head.span;
    now -= head.span;
    head.lost = head.clipped = event_count = 0;
    for (uint8_t i = 0; i < MAX_INPUTS; i++) head.levels[i] = reference[i];
}

static void make_room(void) {
    if (event_count == MOST_EVENTS) encoder_flush();
}

/* Where a line between two samples crosses a level: `part` of `whole` of the way, to 8 bits. */
static uint16_t crossing(uint16_t part, uint16_t whole) {
    uint8_t fraction = 0;
    for (uint8_t bit = 0; bit < 8; bit++) {
        part <<= 1;
        fraction <<= 1;
        if (part >= whole) {
            part -= whole;
            fraction |= 1;
        }
    }
    return (uint16_t)(((uint32_t)(uint16_t)(2 * fraction + 1) * scan_us + 256) >> 8) >> 1;
}

void encoder_start(const struct settings *chosen, uint8_t tag, uint32_t clock_us) {
    settings = chosen;
    head = (__typeof__(head)){.type = DATA, .tag = tag, .base = clock_us};
    for (uint8_t i = 0; i < MAX_INPUTS; i++) reference[i] = 0;
    event_count = input = now = until_trigger = 0;
    unprimed = settings->inputs;
    scan_us = settings->inputs * settings->slot_us;
    period_slots = settings->outputs ? (uint32_t)settings->steps * settings->hold : 0;
}

void encoder_sample(int16_t code) {
    if (unprimed) {
        unprimed--;
        head.levels[input] = reference[input] = code;
    }
    int16_t threshold = settings->thresholds[input], before = previous[input];
    while (code > reference[input] + threshold) {
        make_room();
        int16_t level = reference[input] += threshold;
        uint16_t offset = now - scan_us + crossing(2 * (level - before) + 1, 2 * (code - before));
        events[event_count++] = (uint16_t)(uint8_t)((2 * input + 1) << 4) << 8 | offset;
    }
    while (code <= reference[input] - threshold) {
        make_room();
        int16_t level = reference[input] -= threshold;
        uint16_t offset = now - scan_us + crossing(2 * (before - level) - 1, 2 * (before - code));
        events[event_count++] = (uint16_t)(uint8_t)((2 * input) << 4) << 8 | offset;
    }
    if (period_slots && !until_trigger--) {
        until_trigger = period_slots - 1;
        make_room();
        events[event_count++] = (uint16_t)TRIGGER << 12 | now;
    }
    if (code == 0 || code == TOP_CODE) head.clipped |= 1 << input;
    previous[input] = code;
    if (++input == settings->inputs) input = 0;
    now += settings->slot_us;
    if (now > LONGEST_FRAME_US) encoder_flush();
}

void encoder_skip(uint32_t slots) {
    encoder_flush();
    head.base += now + slots * settings->slot_us;
    head.lost = slots > UINT16_MAX ? UINT16_MAX : slots;
    now = 0;
    unprimed = settings->inputs;
    input = (input + slots) % settings->inputs;
    if (period_slots) {
        uint32_t passed = slots % period_slots;
        until_trigger += passed > until_trigger ? period_slots - passed : -passed;
    }
}
