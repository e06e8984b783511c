#include "framing.h"

enum { END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD };
#define SOUND_RESIDUE 0xDEBB20E3 /* what the register holds after any payload and its own CRC */

/* A CRC is linear, so each entry is the sum of the entries of its bits. */
#define BIT(n, bit, entry) ((n) >> (bit) & 1 ? entry##UL : 0)
#define ENTRY(n)                                                                                   \
    (BIT(n, 0, 0x77073096) ^ BIT(n, 1, 0xEE0E612C) ^ BIT(n, 2, 0x076DC419) ^ BIT(n, 3, 0x0EDB8832) ^ \
     BIT(n, 4, 0x1DB71064) ^ BIT(n, 5, 0x3B6E20C8) ^ BIT(n, 6, 0x76DC4190) ^ BIT(n, 7, 0xEDB88320))
#define FOUR(n) ENTRY(n), ENTRY(n + 1), ENTRY(n + 2), ENTRY(n + 3)
#define SIXTEEN(n) FOUR(n), FOUR(n + 4), FOUR(n + 8), FOUR(n + 12)
#define SIXTY_FOUR(n) SIXTEEN(n), SIXTEEN(n + 16), SIXTEEN(n + 32), SIXTEEN(n + 48)
static const uint32_t crc_table[256] IN_FLASH = {SIXTY_FOUR(0), SIXTY_FOUR(64), SIXTY_FOUR(128), SIXTY_FOUR(192)};

static uint32_t sending_crc;

static inline uint32_t crc_step(uint32_t crc, uint8_t byte) {
    return READ_FLASH_32(&crc_table[(uint8_t)crc ^ byte]) ^ (crc >> 8);
}

void frame_begin(void) {
    port_send(END);
    sending_crc = 0xFFFFFFFF;
}

void frame_put(const void *bytes, uint8_t count) {
    uint32_t crc = sending_crc;
    for (const uint8_t *next = bytes; count; count--) {
        uint8_t byte = *next++;
        crc = crc_step(crc, byte);
        if (byte == END || byte == ESCAPE) {
            port_send(ESCAPE);
            byte = byte == END ? ESCAPED_END : ESCAPED_ESCAPE;
        }
        port_send(byte);
    }
    sending_crc = crc;
}

void frame_end(void) {
    uint32_t crc = ~sending_crc;
    frame_put(&crc, sizeof crc);
    port_send(END);
}

uint8_t frame_receive(struct receiver *receiver, uint8_t byte) {
    if (byte == END) {
        uint8_t length = receiver->length;
        bool whole = length > 4 && !receiver->spoilt && !receiver->escaped;
        uint32_t crc = 0xFFFFFFFF;
        for (uint8_t i = 0; whole && i < length; i++) crc = crc_step(crc, receiver->bytes[i]);
        receiver->length = 0;
        receiver->escaped = receiver->spoilt = false;
        return whole && crc == SOUND_RESIDUE ? length - 4 : 0;
    }
    if (receiver->escaped) {
        receiver->escaped = false;
        receiver->spoilt |= byte != ESCAPED_END && byte != ESCAPED_ESCAPE;
        byte = byte == ESCAPED_END ? END : ESCAPE;
    } else if (byte == ESCAPE) {
        receiver->escaped = true;
        return 0;
    }
    if (receiver->length < sizeof receiver->bytes)
        receiver->bytes[receiver->length++] = byte;
    else
        receiver->spoilt = true;
    return 0;
}
