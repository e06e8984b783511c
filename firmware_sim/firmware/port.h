/* All that the portable code needs from a board. A port supplies these and calls the functions in protocol.h. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

#define MAX_INPUTS 4
#define MAX_OUTPUTS 2
#define ADC_BITS 10
#define TABLE_BYTES 1024
#define SHORTEST_SLOT_US 50

#ifdef __AVR__
#include <avr/pgmspace.h>
#define IN_FLASH PROGMEM
#define READ_FLASH_32(address) pgm_read_dword(address)
#else
#define IN_FLASH
#define READ_FLASH_32(address) (*(address))
#endif

struct settings {
    uint8_t inputs;
    uint8_t slot_us; /* between conversions; the inputs take turns */
    uint16_t thresholds[MAX_INPUTS];
    uint8_t outputs;
    uint16_t steps; /* of the stimulus; the table holds `outputs` bytes for each */
    uint16_t hold;  /* slots that each step lasts */
};

/* Queue a byte for the host, waiting if the queue is full. */
void port_send(uint8_t byte);
/* Convert input 0 and play step 0 in the same slot, then go on slot by slot. */
void port_start(const struct settings *settings, const uint8_t *table);
void port_stop(void);
