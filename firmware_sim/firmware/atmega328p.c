/* The Arduino Uno and Nano at 16 MHz. Inputs: A0 to A3. Stimulus: D11 and D3. Sync: D8. Serial: 1 Mbaud. */
#include <avr/interrupt.h>
#include <avr/io.h>

#include "framing.h"
#include "protocol.h"

#define SAMPLE_QUEUE 128
#define SEND_QUEUE 128
#define RECEIVE_QUEUE 128
#define SYNC _BV(PB0)
enum { ADC_500_KHZ = 5, ADC_250_KHZ, ADC_125_KHZ }; /* the prescaler's bits */

static volatile uint16_t samples[SAMPLE_QUEUE];
static volatile uint8_t to_send[SEND_QUEUE], received[RECEIVE_QUEUE];
static volatile uint8_t sample_in, sample_out, send_in, send_out, receive_in, receive_out;
static volatile uint32_t lost;
static volatile bool losing; /* until the queue has drained, so that a loss is one unbroken run of slots */

static uint8_t inputs, input, outputs;
static bool converting;
static const uint8_t *first_step, *step, *last_step;
static uint16_t hold, held;

/* One slot. Each conversion is started here, and read at the start of the next slot. */
ISR(TIMER1_COMPA_vect) {
    uint16_t code = ADC;
    ADMUX = _BV(REFS0) | input;
    ADCSRA |= _BV(ADSC);
    if (++input == inputs) input = 0;
    if (outputs && !--held) {
        held = hold;
        OCR2A = step[0];
        OCR2B = step[outputs - 1];
        if (step == first_step)
            PORTB |= SYNC;
        else
            PORTB &= ~SYNC;
        step = step == last_step ? first_step : step + outputs;
    }
    uint8_t next = (sample_in + 1) & (SAMPLE_QUEUE - 1);
    if (!converting) {
        converting = true;
    } else if (losing || next == sample_out) {
        losing = true;
        lost++;
    } else {
        samples[sample_in] = code;
        sample_in = next;
    }
}

ISR(USART_RX_vect) {
    uint8_t byte = UDR0, next = (receive_in + 1) & (RECEIVE_QUEUE - 1);
    if (next == receive_out) return; /* the frame's CRC will fail, and the host will ask again */
    received[receive_in] = byte;
    receive_in = next;
}

ISR(USART_UDRE_vect) {
    uint8_t out = send_out;
    if (out != send_in) {
        UDR0 = to_send[out];
        send_out = out = (out + 1) & (SEND_QUEUE - 1);
    }
    if (out == send_in) UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);
}

void port_send(uint8_t byte) {
    uint8_t in = send_in, next = (in + 1) & (SEND_QUEUE - 1);
    while (next == send_out) {
    }
    to_send[in] = byte;
    send_in = next;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0) | _BV(UDRIE0);
}

void port_start(const struct settings *settings, const uint8_t *table) {
    inputs = settings->inputs;
    outputs = settings->outputs;
    hold = settings->hold;
    first_step = step = table;
    last_step = outputs ? table + (settings->steps - 1) * outputs : table;
    held = 1;
    input = sample_in = sample_out = lost = 0;
    converting = losing = false;
    /* A conversion takes 13 ADC clocks, and up to one more to start. Take the slowest clock that fits in a slot:
     * the datasheet gives the full 10 bits only up to 200 kHz. */
    uint8_t slot_us = settings->slot_us;
    ADCSRA = _BV(ADEN) | (slot_us >= 120 ? ADC_125_KHZ : slot_us >= 70 ? ADC_250_KHZ : ADC_500_KHZ);
    if (outputs) TCCR2A = _BV(COM2A1) | _BV(COM2B1) | _BV(WGM21) | _BV(WGM20);
    TCNT1 = 0;
    OCR1A = 16 * settings->slot_us - 1;
    TCCR1B = _BV(WGM12) | _BV(CS10);
    TIFR1 = _BV(OCF1A);
    TIMSK1 = _BV(OCIE1A);
}

void port_stop(void) {
    TIMSK1 = TCCR1B = 0;
    TCCR2A = _BV(WGM21) | _BV(WGM20);
    PORTB &= ~SYNC;
}

int main(void) {
    static struct receiver receiver;
    DDRB = _BV(PB3) | SYNC;
    DDRD = _BV(PD3);
    DIDR0 = 0x0F;
    TCCR2A = _BV(WGM21) | _BV(WGM20);
    TCCR2B = _BV(CS20); /* 62.5 kHz */
    ADMUX = _BV(REFS0);
    ADCSRA = _BV(ADEN) | _BV(ADSC) | ADC_250_KHZ; /* the first conversion is twice as long: get it over with */
    UCSR0A = _BV(U2X0);
    UBRR0 = 1;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);
    sei();
    protocol_boot();
    for (;;) {
        while (receive_out != receive_in) {
            uint8_t length = frame_receive(&receiver, received[receive_out]);
            receive_out = (receive_out + 1) & (RECEIVE_QUEUE - 1);
            if (length) protocol_command(receiver.bytes, length);
        }
        bool was_losing = losing; /* read first: once it is set, the queue cannot grow */
        if (sample_out != sample_in) {
            uint16_t code = samples[sample_out];
            sample_out = (sample_out + 1) & (SAMPLE_QUEUE - 1);
            protocol_sample(code);
        } else if (was_losing) {
            cli();
            uint32_t slots = lost;
            lost = 0;
            losing = false;
            sei();
            protocol_lost(slots);
        }
    }
}
