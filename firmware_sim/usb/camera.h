/* An iniVation camera as USB sees it: registers behind control transfers, and 16-bit words on a bulk endpoint.
 * Ref: iniVation's libcaer (davis_common.h, dvxplorer.c), for the registers' addresses and the words' layout. */
#include <stdbool.h>
#include <stdint.h>

long camera_setting(const char *name); /* STAND_IN_<name> of the environment, or 0 */
void camera_power_on(void);
bool camera_is_unplugged(void);
uint32_t camera_read(uint8_t module, uint8_t address);
void camera_write(uint8_t module, uint8_t address, uint32_t value);
int camera_send(uint16_t *words, int room); /* what has happened since the last call; returns the number of words */
