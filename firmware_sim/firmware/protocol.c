#include "protocol.h"

#include <string.h>

#include "encoder.h"
#include "framing.h"

#define PROTOCOL_VERSION 1
#define FIRMWARE_VERSION 1
enum { IDENTIFY = 1, CONFIGURE, TABLE, START, STOP, HELLO = 0x81, ACK };
enum { DONE, UNKNOWN, BAD_ARGUMENT, BUSY };

static struct settings settings;
static uint8_t table[TABLE_BYTES];
static bool running;
static uint32_t slots_left; /* 0: no limit */

static uint16_t word_at(const uint8_t *bytes) { return bytes[0] | (uint16_t)bytes[1] << 8; }
static uint32_t long_at(const uint8_t *bytes) { return word_at(bytes) | (uint32_t)word_at(bytes + 2) << 16; }

static void send(const uint8_t *payload, uint8_t length) {
    frame_begin();
    frame_put(payload, length);
    frame_end();
}

static void hello(uint8_t tag) {
    uint8_t payload[] = {HELLO,      tag,         'N',      'F', 'R', 'I', PROTOCOL_VERSION, FIRMWARE_VERSION,
                         MAX_INPUTS, MAX_OUTPUTS, ADC_BITS, SHORTEST_SLOT_US, TABLE_BYTES & 255, TABLE_BYTES >> 8};
    send(payload, sizeof payload);
}

static void acknowledge(uint8_t tag, uint8_t status) { send((uint8_t[]){ACK, tag, status}, 3); }

static void stop(void) {
    if (!running) return;
    running = false;
    port_stop();
    encoder_flush();
}

static uint8_t configure(const uint8_t *arguments, uint8_t length) {
    if (length != 15) return BAD_ARGUMENT;
    struct settings next = {arguments[0], arguments[1], {0}, arguments[10], word_at(arguments + 11), word_at(arguments + 13)};
    if (next.inputs < 1 || next.inputs > MAX_INPUTS || next.slot_us < SHORTEST_SLOT_US || next.outputs > MAX_OUTPUTS)
        return BAD_ARGUMENT;
    if (next.outputs && (next.steps < 2 || next.steps > TABLE_BYTES / next.outputs || !next.hold)) return BAD_ARGUMENT;
    for (uint8_t i = 0; i < next.inputs; i++) {
        next.thresholds[i] = word_at(arguments + 2 + 2 * i);
        if (next.thresholds[i] < 1 || next.thresholds[i] >> ADC_BITS) return BAD_ARGUMENT;
    }
    settings = next;
    return DONE;
}

static uint8_t fill_table(const uint8_t *arguments, uint8_t length) {
    if (length < 2 || word_at(arguments) > (uint16_t)(TABLE_BYTES - (length - 2))) return BAD_ARGUMENT;
    memcpy(table + word_at(arguments), arguments + 2, length - 2);
    return DONE;
}

void protocol_boot(void) { hello(0); }

void protocol_command(const uint8_t *payload, uint8_t length) {
    if (length < 2) return;
    uint8_t type = payload[0], tag = payload[1];
    const uint8_t *arguments = payload + 2;
    length -= 2;
    if (type == IDENTIFY) {
        hello(tag);
    } else if (type == STOP) {
        stop();
        acknowledge(tag, DONE);
    } else if (type != CONFIGURE && type != TABLE && type != START) {
        acknowledge(tag, UNKNOWN);
    } else if (running) {
        acknowledge(tag, BUSY);
    } else if (type != START) {
        acknowledge(tag, type == TABLE ? fill_table(arguments, length) : configure(arguments, length));
    } else if (length != 8 || !settings.inputs) {
        acknowledge(tag, BAD_ARGUMENT);
    } else {
        acknowledge(tag, DONE);
        encoder_start(&settings, tag, long_at(arguments));
        slots_left = long_at(arguments + 4);
        running = true;
        port_start(&settings, table);
    }
}

void protocol_sample(int16_t code) {
    if (!running) return;
    encoder_sample(code);
    if (slots_left && !--slots_left) stop();
}

void protocol_lost(uint32_t slots) {
    if (!running) return;
    bool last = slots_left && slots >= slots_left;
    encoder_skip(last ? slots_left : slots);
    if (last)
        stop();
    else if (slots_left)
        slots_left -= slots;
}
