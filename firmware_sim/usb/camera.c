/* Plays a tape of the camera emulator's events, in real time and round and round. */
#include "camera.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { MUX, DVS, APS, IMU, INPUT, CHIP, SYSTEM, USB = 9 };
enum { MUX_RESET = 2, RUN = 0, DVS_RUN = 3, INPUT_RISING = 1, INPUT_FALLING = 2 };
enum { HAS_CROP = 40, CROP_LEFT, CROP_TOP, CROP_RIGHT, CROP_BOTTOM };
enum { OFF, ON, RISING, FALLING };
enum { WORD_RESET = 1, WORD_FALLING = 2, WORD_RISING = 3, WORD_WRAP = 0x7001, WORD_TIME = 0x8000 };
enum { DVXPLORER_CHIP = 20, TIME_BITS = 15, MOST_WORDS_OF_AN_EVENT = 8 };

static const struct entry {
    int64_t time;
    int16_t x, y;
    int32_t kind;
} *tape;
static long entries, played;
static uint32_t registers[256][256];
static int64_t started_us, zero_us, stamped_us; /* the host's time at the start; the tape's at the last reset */
static bool reset_is_due, was_reset;

long camera_setting(const char *name) {
    char variable[64];
    snprintf(variable, sizeof variable, "STAND_IN_%s", name);
    return getenv(variable) ? atol(getenv(variable)) : 0;
}

static int64_t host_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

static bool has_passed(const char *setting) {
    return started_us && camera_setting(setting) && host_us() - started_us > camera_setting(setting);
}

bool camera_is_unplugged(void) { return has_passed("UNPLUG_US"); }

void camera_power_on(void) {
    if (tape) return;
    int file = open(getenv("STAND_IN_TAPE"), O_RDONLY);
    long bytes = lseek(file, 0, SEEK_END);
    tape = mmap(NULL, bytes, PROT_READ, MAP_PRIVATE, file, 0);
    entries = bytes / sizeof *tape;
    close(file);
    /* The logic's version, the chip, master of the clock, three clocks in MHz, their deviation, the patch level. */
    const uint32_t system[] = {18, camera_setting("CHIP"), 1, 104, 30, 80, 1000, camera_setting("PATCH")};
    for (unsigned i = 0; i < sizeof system / sizeof *system; i++) registers[SYSTEM][i] = system[i];
    registers[DVS][0] = registers[APS][0] = camera_setting("WIDTH");
    registers[DVS][1] = registers[APS][1] = camera_setting("HEIGHT");
    for (int has_filter = 30; has_filter <= 50; has_filter += 10) registers[DVS][has_filter] = camera_setting("FILTERS");
    registers[IMU][0] = 1;
}

uint32_t camera_read(uint8_t module, uint8_t address) { return registers[module][address]; }

void camera_write(uint8_t module, uint8_t address, uint32_t value) {
    registers[module][address] = value;
    reset_is_due |= module == MUX && address == MUX_RESET && value;
}

static bool is_sent(const struct entry *entry) {
    const uint32_t *dvs = registers[DVS], *input = registers[INPUT];
    if (entry->kind >= RISING) return input[RUN] && input[entry->kind == RISING ? INPUT_RISING : INPUT_FALLING];
    bool inside = (uint32_t)entry->x >= dvs[CROP_LEFT] && (uint32_t)entry->x <= dvs[CROP_RIGHT] &&
                  (uint32_t)entry->y >= dvs[CROP_TOP] && (uint32_t)entry->y <= dvs[CROP_BOTTOM];
    return dvs[DVS_RUN] && (inside || !dvs[HAS_CROP]);
}

static uint16_t *put_event(uint16_t *word, const struct entry *entry) {
    if (entry->kind >= RISING) {
        *word++ = entry->kind == RISING ? WORD_RISING : WORD_FALLING;
    } else if (registers[SYSTEM][1] == DVXPLORER_CHIP) { /* a column, a group of eight rows, and a bit for each */
        *word++ = 0x1000 | entry->x;
        *word++ = 0x4000 | entry->y / 8;
        *word++ = 0x3000 | (entry->kind == OFF) << 8 | 1 << entry->y % 8;
    } else { /* a row, then a column with the polarity */
        *word++ = 0x1000 | entry->y;
        *word++ = (entry->kind == ON ? 0x3000 : 0x2000) | entry->x;
    }
    return word;
}

int camera_send(uint16_t *words, int room) {
    if (!registers[USB][RUN]) return 0;
    if (!started_us) started_us = host_us();
    uint16_t *word = words, *end = words + room - MOST_WORDS_OF_AN_EVENT;
    int64_t now = host_us() - started_us, length = camera_setting("TAPE_US");
    if (!was_reset && has_passed("RESET_US")) was_reset = reset_is_due = true;
    while (word < end) {
        const struct entry *entry = tape + played % entries;
        int64_t due = played / entries * length + entry->time, until = due < now ? due : now;
        if (reset_is_due) {
            *word++ = WORD_RESET;
            reset_is_due = false, zero_us = until, stamped_us = 0;
        }
        int64_t time = until - zero_us;
        if (time >> TIME_BITS > stamped_us >> TIME_BITS) {
            *word++ = WORD_WRAP;
            stamped_us = ((stamped_us >> TIME_BITS) + 1) << TIME_BITS;
            continue;
        }
        if (due > now) break;
        played++;
        if (!is_sent(entry)) continue;
        if (time > stamped_us) *word++ = WORD_TIME | (time & (WORD_TIME - 1)), stamped_us = time;
        word = put_event(word, entry);
    }
    return word - words;
}
