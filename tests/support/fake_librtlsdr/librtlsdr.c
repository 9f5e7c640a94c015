/* The part of librtlsdr that pyrtlsdr binds, for one open dongle per process. See __init__.py. */
#include <arpa/inet.h>
#include <poll.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

enum { IO = -1, ACCESS = -3, NO_DEVICE = -4, BUSY = -6 }; /* libusb's error codes */
enum { FREQUENCY = 1, RATE = 2, GAIN = 4, MARK = 0xF0 };

static const int GAINS[] = {0,   9,   14,  27,  37,  77,  87,  125, 144, 157, 166, 197, 207, 229, 254,
                            280, 297, 328, 338, 364, 372, 386, 402, 421, 434, 439, 445, 480, 496};
static int server = -1, port;
static char serial[256];
static uint32_t frequency, rate, gain;
static _Atomic int streaming;
static _Atomic uint32_t marks_asked;

static char *in_folder(char *path, const char *name) {
    snprintf(path, 4096, "%s/%s", getenv("FAKE_LIBRTLSDR"), name);
    return path;
}

static int fault(const char *name) {
    char path[4096];
    return access(in_folder(path, name), F_OK) == 0;
}

static int note(const char *call, long value) {
    char path[4096];
    FILE *file = fopen(in_folder(path, "calls"), "a");
    if (file) {
        fprintf(file, "%s %ld\n", call, value);
        fclose(file);
    }
    return 0;
}

/* The port of the dongle at this index, or 0. */
static int device(uint32_t index, char *its_serial) {
    char path[4096];
    int its_port = 0;
    FILE *file = fopen(in_folder(path, "devices"), "r");
    if (!file) return 0;
    for (uint32_t i = 0; i <= index; i++)
        if (fscanf(file, "%255s %d", its_serial, &its_port) != 2) its_port = 0;
    fclose(file);
    return its_port;
}

int rtlsdr_get_index_by_serial(const char *wanted) {
    char found[256];
    for (int i = 0; device(i, found); i++)
        if (!strcmp(found, wanted)) return i;
    return -3;
}

static int unplugged(void) { return rtlsdr_get_index_by_serial(serial) < 0; }

static void command(uint8_t code, uint32_t value) {
    uint8_t bytes[] = {code, value >> 24, value >> 16, value >> 8, value};
    send(server, bytes, sizeof bytes, MSG_NOSIGNAL);
}

static int set(const char *call, uint8_t code, uint32_t *setting, uint32_t value) {
    note(call, value);
    while (fault("hang")) usleep(10000);
    if (unplugged()) return NO_DEVICE;
    if (code == FREQUENCY && fault("refuse_tuning")) return IO;
    *setting = value;
    if (streaming) {
        uint32_t mark = ++marks_asked;
        command(code, value);
        command(MARK, mark);
    }
    return 0;
}

uint32_t rtlsdr_get_device_count(void) {
    char found[256];
    uint32_t count = 0;
    while (device(count, found)) count++;
    return count;
}

const char *rtlsdr_get_device_name(uint32_t index) { return "Generic RTL2832U OEM"; }

int rtlsdr_get_device_usb_strings(uint32_t index, char *maker, char *product, char *its_serial) {
    char found[256];
    if (!device(index, found)) return -2;
    if (fault("denied")) return ACCESS;
    if (maker) strcpy(maker, "Realtek");
    if (product) strcpy(product, "RTL2838UHIDIR");
    if (its_serial) strcpy(its_serial, found);
    return 0;
}

int rtlsdr_open(void **dev, uint32_t index) {
    note("open", index);
    note("pid", getpid());
    while (fault("hang")) usleep(10000);
    if (!(port = device(index, serial))) return IO;
    if (fault("denied")) return ACCESS;
    if (fault("busy")) return BUSY;
    fputs("Found Rafael Micro R820T tuner\n", stderr);
    *dev = &server;
    return 0;
}

int rtlsdr_read_async(void *dev, void (*callback)(uint8_t *, uint32_t, void *), void *context,
                      uint32_t count, uint32_t length) {
    struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
    uint8_t greeting[12], *buffer = malloc(length);
    uint32_t filled = 0, marks_seen = 0;
    uint64_t recent = 0;
    note("read_async", length);
    server = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(server, (struct sockaddr *)&address, sizeof address)) return IO;
    if (recv(server, greeting, sizeof greeting, MSG_WAITALL) != sizeof greeting) return IO;
    command(RATE, rate);
    command(FREQUENCY, frequency);
    command(GAIN, gain);
    command(MARK, ++marks_asked);
    for (streaming = 1; streaming;) {
        if (fault("segfault")) {
            setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
            raise(SIGSEGV);
        }
        if (unplugged()) return NO_DEVICE;
        if (poll(&(struct pollfd){server, POLLIN}, 1, 20) < 1) continue;
        uint8_t *fresh = buffer + filled;
        ssize_t got = recv(server, fresh, length - filled, 0), skip = 0;
        if (got <= 0) return IO;
        /* A real retune is over when its call returns, so skip to where the server made it.
           What the buffer already holds stays, at the old frequency, as on a real dongle. */
        for (uint32_t asked = marks_asked; marks_seen != asked && skip < got;) {
            recent = recent << 8 | fresh[skip++];
            if (recent == (0x4D41524BULL << 32 | asked)) {
                marks_seen = asked;
                filled -= filled % 2; /* keep I and Q in step */
            }
        }
        memmove(buffer + filled, fresh + skip, got - skip);
        filled += got - skip;
        if (filled < length) continue;
        if (!fault("stall")) callback(buffer, length, context);
        memset(buffer, 0, length); /* whoever kept the pointer now sees rubbish */
        filled = 0;
    }
    free(buffer);
    return 0;
}

int rtlsdr_cancel_async(void *dev) { streaming = 0; return note("cancel_async", 0); }
int rtlsdr_close(void *dev) { close(server); return note("close", 0); }
int rtlsdr_set_center_freq(void *dev, uint32_t hz) { return set("set_center_freq", FREQUENCY, &frequency, hz); }
int rtlsdr_set_sample_rate(void *dev, uint32_t hz) { return set("set_sample_rate", RATE, &rate, hz); }
int rtlsdr_set_tuner_gain(void *dev, int tenths) { return set("set_tuner_gain", GAIN, &gain, tenths); }
uint32_t rtlsdr_get_center_freq(void *dev) { return frequency; }
uint32_t rtlsdr_get_sample_rate(void *dev) { return rate; }
int rtlsdr_get_tuner_gain(void *dev) { return 0; } /* as an RTL-SDR Blog V4 does */
int rtlsdr_get_tuner_type(void *dev) { return 5; }
int rtlsdr_reset_buffer(void *dev) { return note("reset_buffer", 0); }

int rtlsdr_get_tuner_gains(void *dev, int *gains) {
    if (gains) memcpy(gains, GAINS, sizeof GAINS);
    return sizeof GAINS / sizeof *GAINS;
}

#define NOTED(name) int rtlsdr_##name(void *dev, int value) { return note(#name, value); }
NOTED(set_tuner_gain_mode) NOTED(set_agc_mode) NOTED(set_tuner_if_mode) NOTED(set_testmode)
NOTED(set_dithering) NOTED(set_direct_sampling) NOTED(set_bias_tee) NOTED(set_tuner_bandwidth)

#define REFUSED(name) int rtlsdr_##name(void *dev) { note(#name, 0); return IO; }
REFUSED(set_freq_correction) REFUSED(get_freq_correction) REFUSED(read_sync) REFUSED(wait_async)
REFUSED(set_gpio_output) REFUSED(set_gpio_input) REFUSED(set_gpio_bit) REFUSED(get_gpio_bit)
REFUSED(set_gpio_byte) REFUSED(get_gpio_byte) REFUSED(set_gpio_status)
REFUSED(set_xtal_freq) REFUSED(get_xtal_freq)
