/* Samples in, data frames out. */
#pragma once
#include "port.h"

void encoder_start(const struct settings *settings, uint8_t tag, uint32_t clock_us);
/* The next slot's conversion. */
void encoder_sample(int16_t code);
/* This many slots passed unseen. */
void encoder_skip(uint32_t slots);
void encoder_flush(void);
