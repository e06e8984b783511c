/* Runs an image on simavr's ATmega328P. simavr is GPL, so this is built by the tests and never shipped.
 *
 *   harness IMAGE script   Orders come on standard input; the board's bytes go to standard output.
 *   harness IMAGE loop HZ  Standard input is a terminal. D11 and D3 drive the inputs through RC filters, in real time.
 */
#include <fcntl.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_hex.h>

enum { HZ = 16000000, BYTE_CYCLES = 200, TCCR1B = 0x81, SPL = 0x5D, SPH = 0x5E };
enum { DDRB = 0x24, DDRD = 0x2A, TCCR2A = 0xB0, TCCR2B = 0xB1, OCR2A = 0xB3 };

static avr_t *avr;
static uint8_t sent[4096];
static size_t sent_count;
static int out_fd;
static unsigned lowest_stack = 0xFFFF;

static void flush(void) {
    if (sent_count && write(out_fd, sent, sent_count) < 0 && out_fd) exit(1); /* a terminal may have no reader yet */
    sent_count = 0;
}

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused) {
    sent[sent_count++] = value;
    if (sent_count == sizeof sent) flush();
}

static void step(void) {
    int state = avr_run(avr);
    if (state == cpu_Done || state == cpu_Crashed) exit(3);
    unsigned stack = avr->data[SPL] | avr->data[SPH] << 8;
    /* The two halves are written one after the other, with interrupts off. */
    if (avr->sreg[S_I] && stack < lowest_stack) lowest_stack = stack;
}

static void run_until(avr_cycle_count_t cycle) {
    while (avr->cycle < cycle) step();
}

static void send(uint8_t byte) {
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), byte);
}

static void present(int input, int code) {
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0 + input), (code * 5000 + 1022) / 1023);
}

static uint32_t next(size_t bytes) {
    uint32_t value = 0;
    if (fread(&value, bytes, 1, stdin) != 1) exit(2);
    return value;
}

/* Each code is put on its own pin at its own time, whatever the firmware does. */
static void scan(void) {
    uint32_t inputs = next(1), slot = 16 * next(1), count = next(4);
    avr_cycle_count_t give_up = avr->cycle + HZ / 10;
    while (!avr->data[TCCR1B] && avr->cycle < give_up) step();
    avr_cycle_count_t start = avr->cycle;
    for (uint64_t n = 0; n < count; n++) {
        run_until(start + (n + 1) * slot + slot / 2);
        present(n % inputs, next(2));
    }
}

static void script(void) {
    for (int order; (order = getchar()) != EOF;) {
        if (order == 'W') {
            for (uint32_t count = next(4); count; count--) {
                run_until(avr->cycle + BYTE_CYCLES);
                send(next(1));
            }
        } else if (order == 'R') {
            run_until(avr->cycle + 16ull * next(4));
        } else {
            scan();
        }
    }
    flush();
    fprintf(stderr, "lowest stack %u\n", lowest_stack);
}

/* simavr restarts Timer 2 when its compare value changes, and so drops pulses. The chip buffers that value until the
 * next PWM cycle, so the pins are worked out here from the registers, as the datasheet has them. */
static double tau;
static avr_cycle_count_t pwm_began;
static struct filter {
    double voltage; /* when this PWM cycle began */
    int high;       /* for how many of its 256 clocks */
} filters[2];

static double voltage(const struct filter *filter, double clocks) {
    double rising = fmin(clocks, filter->high);
    return (1024 + (filter->voltage - 1024) * exp(-rising / tau)) * exp((rising - clocks) / tau);
}

static avr_cycle_count_t on_pwm_cycle(avr_t *avr, avr_cycle_count_t when, void *unused) {
    const uint8_t *r = avr->data;
    for (int n = 0; n < 2; n++) {
        int driven = (r[TCCR2A] & 3) == 3 && r[TCCR2B] == 1 && (r[TCCR2A] >> (6 - 2 * n) & 3) == 2;
        filters[n].voltage = voltage(&filters[n], 256);
        filters[n].high = driven && r[n ? DDRD : DDRB] & 8 ? r[OCR2A + n] + 1 : 0;
    }
    pwm_began = when;
    return when + 256;
}

static void on_conversion(avr_irq_t *irq, uint32_t value, void *unused) {
    for (int input = 0; input < 4; input++)
        present(input, fmin(voltage(&filters[input % 2], avr->cycle - pwm_began), 1023));
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void loop(double cutoff) {
    tau = HZ / (2 * M_PI * cutoff);
    avr_cycle_timer_register(avr, 256, on_pwm_cycle, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), on_conversion, NULL);
    fcntl(0, F_SETFL, O_NONBLOCK);
    pid_t parent = getppid();
    for (double started = now(); getppid() == parent;) {
        uint8_t bytes[80];
        ssize_t count = read(0, bytes, sizeof bytes);
        for (ssize_t n = 0; n < (ssize_t)sizeof bytes; n++) {
            if (n < count) send(bytes[n]);
            run_until(avr->cycle + BYTE_CYCLES);
        }
        flush();
        double early = (double)avr->cycle / HZ - (now() - started);
        if (early > 0) usleep(1e6 * early);
    }
}

static void quiet(avr_t *avr, const int level, const char *format, va_list arguments) {}

int main(int count, char **arguments) {
    avr_global_logger_set(quiet);
    uint32_t size, base, flags = 0;
    uint8_t *image = read_ihex_file(arguments[1], &size, &base);
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr->frequency = HZ;
    avr->vcc = avr->avcc = avr->aref = 5000;
    avr_loadcode(avr, image, size, base);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), on_byte, NULL);
    out_fd = !strcmp(arguments[2], "script");
    if (out_fd)
        script();
    else
        loop(atof(arguments[3]));
}
