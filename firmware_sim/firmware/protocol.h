/* What a port calls, from its main loop and never from an interrupt. The protocol is in docs/protocol.md. */
#pragma once
#include "port.h"

void protocol_boot(void);
void protocol_command(const uint8_t *payload, uint8_t length);
void protocol_sample(int16_t code);
void protocol_lost(uint32_t slots);
