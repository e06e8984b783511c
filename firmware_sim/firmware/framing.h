/* Frames on the wire: SLIP around a payload and its CRC-32. */
#pragma once
#include "port.h"

#define LONGEST_COMMAND 60

struct receiver {
    uint8_t bytes[LONGEST_COMMAND + 4];
    uint8_t length;
    bool escaped, spoilt;
};

void frame_begin(void);
void frame_put(const void *bytes, uint8_t count);
void frame_end(void);
/* Returns the payload's length when this byte completes a sound frame, and otherwise 0. */
uint8_t frame_receive(struct receiver *receiver, uint8_t byte);
