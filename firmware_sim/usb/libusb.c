/* As much of libusb as dv-processing calls, with one camera on the bus. It touches no real device. */
#include <libusb-1.0/libusb.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "camera.h"

enum { INIVATION = 0x152A, DATA_ENDPOINT = 0x82, ONE_REGISTER = 0xBF, MANY_REGISTERS = 0xC2 };
enum { REGISTER_ENTRY = 6, MOST_PENDING = 512, IDLE_US = 500 };

static char only; /* there is one context, one device and one handle, so one address stands for each */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct pending {
    struct libusb_transfer *transfer;
    bool cancelled;
} pending[MOST_PENDING];
static int waiting;

/* Calls that only have to succeed. */
#define ANSWERS(value, name, ...) name(__VA_ARGS__) { return value; }
#define HANDLE libusb_device_handle *handle
#define DEVICE libusb_device *device
int ANSWERS(0, libusb_set_option, libusb_context *context, enum libusb_option option, ...)
int ANSWERS(0, libusb_set_configuration, HANDLE, int configuration)
int ANSWERS(0, libusb_release_interface, HANDLE, int interface)
int ANSWERS(0, libusb_clear_halt, HANDLE, unsigned char endpoint)
int ANSWERS(0, libusb_endpoint_supports_raw_io, HANDLE, uint8_t endpoint)
int ANSWERS(camera_setting("CLAIM_ERROR"), libusb_claim_interface, HANDLE, int interface)
int ANSWERS(LIBUSB_SPEED_SUPER, libusb_get_device_speed, DEVICE)
int ANSWERS(1024, libusb_get_max_packet_size, DEVICE, unsigned char endpoint)
int ANSWERS((*ports = 1), libusb_get_port_numbers, DEVICE, uint8_t *ports, int room)
int ANSWERS((*configuration = 1, 0), libusb_get_configuration, HANDLE, int *configuration)
uint8_t ANSWERS(1, libusb_get_bus_number, DEVICE)
uint8_t ANSWERS(2, libusb_get_device_address, DEVICE)
libusb_device *ANSWERS((libusb_device *)&only, libusb_get_device, HANDLE)
libusb_device *ANSWERS(device, libusb_ref_device, DEVICE)
void ANSWERS(, libusb_unref_device, DEVICE)
void ANSWERS(, libusb_close, HANDLE)
void ANSWERS(, libusb_exit, libusb_context *context)
void ANSWERS(, libusb_interrupt_event_handler, libusb_context *context)
void ANSWERS(, libusb_free_device_list, libusb_device **list, int unref)

int libusb_init(libusb_context **context) {
    camera_power_on();
    *context = (libusb_context *)&only;
    return 0;
}

int libusb_init_context(libusb_context **context, const void *options, int count) { return libusb_init(context); }

ssize_t libusb_get_device_list(libusb_context *context, libusb_device ***list) {
    static libusb_device *bus[] = {(libusb_device *)&only, NULL};
    *list = bus;
    return 1;
}

int libusb_get_device_descriptor(DEVICE, struct libusb_device_descriptor *descriptor) {
    *descriptor = (struct libusb_device_descriptor){.idVendor = INIVATION,
                                                    .idProduct = camera_setting("PRODUCT"),
                                                    .bcdDevice = camera_setting("FIRMWARE"),
                                                    .iSerialNumber = 3};
    return 0;
}

int libusb_open(DEVICE, libusb_device_handle **handle) {
    *handle = (libusb_device_handle *)&only;
    return camera_setting("OPEN_ERROR");
}

int libusb_get_string_descriptor_ascii(HANDLE, uint8_t index, unsigned char *text, int room) {
    return strlen(strncpy((char *)text, "STANDIN1", room));
}

static uint32_t big_endian(const uint8_t *bytes) {
    return (uint32_t)bytes[0] << 24 | bytes[1] << 16 | bytes[2] << 8 | bytes[3];
}

int libusb_control_transfer(HANDLE, uint8_t type, uint8_t request, uint16_t module, uint16_t address,
                            unsigned char *data, uint16_t length, unsigned timeout) {
    if (type & LIBUSB_ENDPOINT_IN) {
        uint32_t value = request == ONE_REGISTER ? camera_read(module, address) : 0;
        for (int i = length - 1; i >= 0; i--, value >>= 8) data[i] = value;
    } else if (request == ONE_REGISTER) {
        camera_write(module, address, big_endian(data));
    } else if (request == MANY_REGISTERS) {
        for (uint8_t *entry = data; entry < data + length; entry += REGISTER_ENTRY)
            camera_write(entry[0], entry[1], big_endian(entry + 2));
    }
    return length;
}

struct libusb_transfer *libusb_alloc_transfer(int packets) { return calloc(1, sizeof(struct libusb_transfer)); }

void libusb_free_transfer(struct libusb_transfer *transfer) {
    if (transfer && transfer->flags & LIBUSB_TRANSFER_FREE_BUFFER) free(transfer->buffer);
    free(transfer);
}

int libusb_submit_transfer(struct libusb_transfer *transfer) {
    if (camera_is_unplugged()) return LIBUSB_ERROR_NO_DEVICE;
    pthread_mutex_lock(&lock);
    pending[waiting++] = (struct pending){transfer, false};
    pthread_mutex_unlock(&lock);
    return 0;
}

int libusb_cancel_transfer(struct libusb_transfer *transfer) {
    int outcome = LIBUSB_ERROR_NOT_FOUND;
    pthread_mutex_lock(&lock);
    for (struct pending *one = pending; one < pending + waiting; one++)
        if (one->transfer == transfer) one->cancelled = true, outcome = 0;
    pthread_mutex_unlock(&lock);
    return outcome;
}

/* Returns whether the transfer is over. */
static bool serve(const struct pending *one) {
    struct libusb_transfer *transfer = one->transfer;
    transfer->actual_length = 0;
    transfer->status = one->cancelled          ? LIBUSB_TRANSFER_CANCELLED
                       : camera_is_unplugged() ? LIBUSB_TRANSFER_NO_DEVICE
                                               : LIBUSB_TRANSFER_COMPLETED;
    if (transfer->status != LIBUSB_TRANSFER_COMPLETED) return true;
    if (transfer->type == LIBUSB_TRANSFER_TYPE_CONTROL) {
        struct libusb_control_setup *setup = libusb_control_transfer_get_setup(transfer);
        transfer->actual_length =
            libusb_control_transfer(NULL, setup->bmRequestType, setup->bRequest, setup->wValue, setup->wIndex,
                                    libusb_control_transfer_get_data(transfer), setup->wLength, 0);
        return true;
    }
    if (transfer->endpoint == DATA_ENDPOINT)
        transfer->actual_length = 2 * camera_send((uint16_t *)transfer->buffer, transfer->length / 2);
    return transfer->actual_length > 0;
}

int libusb_handle_events_timeout_completed(libusb_context *context, struct timeval *timeout, int *completed) {
    pthread_mutex_lock(&lock);
    struct pending *one = pending;
    while (one < pending + waiting && !serve(one)) one++;
    struct libusb_transfer *over = one < pending + waiting ? one->transfer : NULL;
    if (over) memmove(one, one + 1, (pending + --waiting - one) * sizeof *one);
    pthread_mutex_unlock(&lock);
    bool idle = !over || (over->endpoint == DATA_ENDPOINT && over->actual_length < over->length / 2);
    if (over) {
        bool is_ours_to_free = over->flags & LIBUSB_TRANSFER_FREE_TRANSFER;
        over->callback(over);
        if (is_ours_to_free) libusb_free_transfer(over);
    }
    if (idle) usleep(IDLE_US);
    return 0;
}

int libusb_handle_events_timeout(libusb_context *context, struct timeval *timeout) {
    return libusb_handle_events_timeout_completed(context, timeout, NULL);
}

int libusb_handle_events_completed(libusb_context *context, int *completed) {
    return libusb_handle_events_timeout_completed(context, NULL, completed);
}
