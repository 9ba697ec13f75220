// A stand-in for NI-DAQmx that keeps its rules, with a shaker and a Duffing oscillator behind it.
//
//   Dev1        an X series card: multiplexed, 100 MHz / n, no IEPE, holds its last voltage
//   cDAQ1Mod1   a 9234: IEPE, 51200 / n, 40 samples late
//   cDAQ1Mod2   a 9260: 51200 / n, takes no other sample clock, can idle at zero
//   Dev2        a USB-6009
//
// Input 0 has the force at 100 mV/N, and input 1 the acceleration at 10 mV/(m/s²). `rig.log` gets the
// drive, the force and the displacement at every tenth sample. The fault that DAQMX_FAULT names comes
// once a file `strike` exists, but `busy` holds from the start.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { RING = 1 << 19, MOST_INPUTS = 4, FILTER_DELAY = 40 };
static const double CONVERSION_HZ = 1e5;
// A test machine may stall, which is not the program's fault. While it reads, time waits for it.
static const double LONGEST_STALL_S = 0.01;
// A write may be slow to fail, and the program's other threads go on meanwhile.
static const double SLOW_FAILURE_S = 0.3;

typedef struct {
    int is_output, is_cdaq, channels, inputs[MOST_INPUTS], has_iepe[MOST_INPUTS], is_ac[MOST_INPUTS];
    int regenerates, idles_at_zero, is_running, is_triggered, error;
    double range, iepe_a[MOST_INPUTS], rate;
    char clock[64], trigger[64];
    long long buffer, head, tail;
    double ring[RING];
} Task;

static Task *input, *output;
static double held_v, q, v, last_s, owed_s;
static double history[64][2];
static long long sample;
static int last_error, has_struck;
static FILE *log_file;

static int fail(int code) { return last_error = code; }
static int is_fault(const char *name) {
    const char *fault = getenv("DAQMX_FAULT");
    return fault && !strcmp(fault, name);
}
static int strikes(const char *name) { return has_struck && is_fault(name); }
static int starts(const char *text, const char *start) { return !strncmp(text, start, strlen(start)); }
static int known(const char *device) {
    return !strcmp(device, "Dev1") || !strcmp(device, "Dev2") || !strcmp(device, "cDAQ1Mod1") || !strcmp(device, "cDAQ1Mod2");
}
static int give(char *to, uint32_t size, const char *text) { return snprintf(to, size, "%s", text) < (int)size ? 0 : fail(-200228); }
static double now_s(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

// The mode has 70 Hz, 1 % of damping and a shape of 0.5 at the drive point, and is read where its shape is one.
static void move_rig(double dt, double *force, double *acceleration) {
    const double omega = 439.822971502571, shape = 0.5, mass = 0.06;
    const double push = 3.39 * held_v - shape * (45 * v + 1e4 * q);
    *acceleration = (shape * push - 0.02 * omega * v - omega * omega * q - 1.5e11 * q * q * q) / (1 + mass * shape * shape);
    *force = push - mass * shape * *acceleration;
    if (!log_file) log_file = fopen("rig.log", "wb");
    if (sample % 10 == 0) fwrite((float[]){held_v, *force, q}, sizeof(float), 3, log_file);
    v += dt * *acceleration;
    q += dt * v;
}

static double read_input(int k) {
    const int which = input->inputs[k] % 2;
    const long long at = sample + 64 - (input->is_cdaq ? FILTER_DELAY : 1);
    const double before = history[at % 64][which], after = history[(at + 1) % 64][which];
    double volts = input->is_cdaq ? before : before + (after - before) * k * input->rate / CONVERSION_HZ;
    // An IEPE sensor is silent without its supply, and shows its bias without AC coupling.
    if (input->is_cdaq) volts = !input->has_iepe[k] || input->iepe_a[k] == 0 ? 0 : input->is_ac[k] ? volts : volts + 10;
    volts += 2e-5 * (rand() / (double)RAND_MAX - 0.5) + (strikes("clip") && sample % 5000 == 0 ? 20 : 0);
    return fmax(-input->range, fmin(input->range, volts));
}

static void play(void) {
    if (output->tail < output->head) held_v = output->ring[output->tail++ % RING];
    else if (output->regenerates) output->tail -= output->head < output->buffer ? output->head : output->buffer;
    else output->error = strikes("usb-underflow") ? -200621 : -200290;
}

static void pass(double seconds) {
    const Task *clock = input && input->is_running ? input : output && output->is_running ? output : NULL;
    if (!clock) return;
    for (owed_s += seconds; owed_s > 0; owed_s -= 1 / clock->rate, sample++) {
        if (output && output->is_triggered && !output->error) play();
        double force, acceleration;
        move_rig(1 / clock->rate, &force, &acceleration);
        history[sample % 64][0] = 0.1 * force;
        history[sample % 64][1] = 0.01 * acceleration;
        if (clock != input) continue;
        for (int k = 0; k < input->channels; k++) input->ring[input->head++ % RING] = read_input(k);
        if (input->head - input->tail > input->buffer * input->channels && !input->error) input->error = -200279;
    }
}

static void advance(void) {
    const double now = now_s(), elapsed = now - last_s;
    last_s = now;
    pass(input && input->is_running ? fmin(elapsed, LONGEST_STALL_S) : elapsed);
}

static void strike(void) {
    if (has_struck || access("strike", F_OK)) return;
    // The voltage that is left on a dead output must be worth putting to zero.
    if (fabs(output->ring[(output->head - 1) % RING]) < 0.1) return;
    has_struck = 1;
    if (strikes("underflow") || strikes("usb-underflow")) pass(0.5);
    if (strikes("overflow")) input->error = -200279;
    if (strikes("read-timeout")) input->error = -200284;
    if (strikes("write-timeout")) output->error = -200292;
    if (strikes("unplugged")) input->error = output->error = -88709;
}

int DAQmxGetExtendedErrorInfo(char *to, uint32_t size) { return snprintf(to, size, "The test driver refuses.\nStatus Code: %d", last_error) < 0; }
int DAQmxGetSysDevNames(char *to, uint32_t size) { return give(to, size, "cDAQ1Mod1, cDAQ1Mod2, Dev1, Dev2"); }
int DAQmxGetDevProductType(const char *device, char *to, uint32_t size) {
    if (!known(device)) return fail(-200220);
    return give(to, size, !strcmp(device, "Dev1") ? "PCIe-6363" : !strcmp(device, "Dev2") ? "USB-6009" : strchr(device, '2') ? "NI 9260" : "NI 9234");
}
int DAQmxGetDevCompactDAQChassisDevName(const char *device, char *to, uint32_t size) {
    return starts(device, "cDAQ1") ? give(to, size, "cDAQ1") : fail(-200197);
}
int DAQmxGetDevAIPhysicalChans(const char *device, char *to, uint32_t size) {
    return snprintf(to, size, strcmp(device, "cDAQ1Mod2") ? "%s/ai0, %s/ai1" : "", device, device) < 0;
}
int DAQmxGetDevAOPhysicalChans(const char *device, char *to, uint32_t size) {
    return snprintf(to, size, strcmp(device, "cDAQ1Mod1") ? "%s/ao0, %s/ao1" : "", device, device) < 0;
}
int DAQmxGetDevAIVoltageRngs(const char *device, double *to, uint32_t size) {
    const double card[] = {-1, 1, -5, 5, -10, 10};
    if (size < 6) return fail(-200228);
    if (starts(device, "Dev")) memcpy(to, card, sizeof card);
    else if (!strcmp(device, "cDAQ1Mod1")) to[0] = -5, to[1] = 5;
    return 0;
}
int DAQmxGetDevAOVoltageRngs(const char *device, double *to, uint32_t size) {
    if (size < 2) return fail(-200228);
    if (strcmp(device, "cDAQ1Mod1")) to[1] = starts(device, "Dev") ? 10 : 4.242641, to[0] = -to[1];
    return 0;
}
int DAQmxGetDevAISimultaneousSamplingSupported(const char *device, uint32_t *to) { return *to = starts(device, "cDAQ"), 0; }

int DAQmxCreateTask(const char *name, Task **task) {
    if (strikes("unplugged")) return fail(-88709);
    *task = calloc(1, sizeof(Task));
    (*task)->regenerates = 1;
    return 0;
}
static int add(Task *task, const char *channel, const char *card, const char *module, double most, double range) {
    const char *number = starts(channel, card) ? channel + strlen(card) : starts(channel, module) ? channel + strlen(module) : "";
    if (strlen(number) != 1 || *number < '0' || *number > '3' || task->channels == MOST_INPUTS) return fail(-200170);
    task->is_cdaq = starts(channel, module);
    if (range > (task->is_cdaq ? most : 10)) return fail(-200077);
    task->range = range;
    task->inputs[task->channels++] = *number - '0';
    return 0;
}
int DAQmxCreateAIVoltageChan(Task *task, const char *channel, const char *name, int terminals, double low, double high, int units, const char *scale) {
    return terminals != -1 || units != 10348 || low != -high ? fail(-200077) : add(task, channel, "Dev1/ai", "cDAQ1Mod1/ai", 5, high);
}
int DAQmxCreateAOVoltageChan(Task *task, const char *channel, const char *name, double low, double high, int units, const char *scale) {
    task->is_output = 1;
    return units != 10348 || low != -high ? fail(-200077) : add(task, channel, "Dev1/ao", "cDAQ1Mod2/ao", 4.242641, high);
}
static int position(const Task *task, const char *channel) {
    int k = 0;
    while (k + 1 < task->channels && task->inputs[k] != channel[strlen(channel) - 1] - '0') k++;
    return k;
}
int DAQmxSetAIExcitSrc(Task *task, const char *channel, int source) {
    return task->is_cdaq ? task->has_iepe[position(task, channel)] = source == 10200, 0 : fail(-200452);
}
int DAQmxSetAIExcitVal(Task *task, const char *channel, double amperes) {
    if (!task->is_cdaq) return fail(-200452);
    return amperes == 0 || amperes == 0.002 ? task->iepe_a[position(task, channel)] = amperes, 0 : fail(-200077);
}
int DAQmxSetAICoupling(Task *task, const char *channel, int coupling) {
    return task->is_cdaq ? task->is_ac[position(task, channel)] = coupling == 10045, 0 : fail(-200452);
}
int DAQmxSetAOIdleOutputBehavior(Task *task, const char *channel, int behavior) {
    return task->is_cdaq ? task->idles_at_zero = behavior == 12526, 0 : fail(-200452);
}
int DAQmxSetWriteRegenMode(Task *task, int mode) { return task->regenerates = mode != 10158, 0; }
int DAQmxCfgSampClkTiming(Task *task, const char *source, double rate, int edge, int mode, uint64_t buffer) {
    if (edge != 10280 || mode != 10123 || buffer * task->channels > RING) return fail(-200077);
    task->rate = task->is_cdaq ? 51200 / fmax(1, floor(51200 / rate)) : 1e8 / round(1e8 / rate);
    task->buffer = buffer;
    return give(task->clock, sizeof task->clock, source);
}
int DAQmxCfgOutputBuffer(Task *task, uint32_t buffer) { return buffer > RING ? fail(-200077) : (task->buffer = buffer, 0); }
int DAQmxCfgDigEdgeStartTrig(Task *task, const char *source, int edge) { return give(task->trigger, sizeof task->trigger, source); }
int DAQmxGetSampClkRate(Task *task, double *rate) { return *rate = task->rate, 0; }
int DAQmxGetAIConvRate(Task *task, double *rate) { return task->is_cdaq ? fail(-200452) : (*rate = CONVERSION_HZ, 0); }

int DAQmxTaskControl(Task *task, int action) {
    Task **owner = task->is_output ? &output : &input;
    if (action != 3) return fail(-200077);
    if (is_fault("busy") || (*owner && *owner != task)) return fail(-50103);
    if (*task->clock && (task->is_cdaq || strcmp(task->clock, "/Dev1/ai/SampleClock"))) return fail(-89136);
    if (*task->trigger && strcmp(task->trigger, task->is_cdaq ? "/cDAQ1/ai/StartTrigger" : "/Dev1/ai/StartTrigger")) return fail(-89136);
    *owner = task;
    return 0;
}
int DAQmxStartTask(Task *task) {
    if (DAQmxTaskControl(task, 3)) return last_error;
    if (task->is_output && task->head == 0) return fail(-200462);
    advance();
    task->is_running = 1;
    if (task->is_output) task->is_triggered = !*task->trigger;
    // An output that is armed only later misses the trigger, and never runs.
    else if (output && output->is_running) output->is_triggered = 1;
    return 0;
}
int DAQmxClearTask(Task *task) {
    advance();
    if (task == input) input = NULL;
    if (task == output) output = NULL, held_v = task->idles_at_zero && !strikes("unplugged") ? 0 : held_v;
    if (log_file) fwrite((float[]){held_v, 0, q}, sizeof(float), 3, log_file), fflush(log_file);
    free(task);
    return 0;
}

int DAQmxGetReadAvailSampPerChan(Task *task, uint32_t *count) {
    // This stall comes before the count, so the next read holds what the dead output has caused.
    if (is_fault("underflow")) strike();
    advance();
    *count = (task->head - task->tail) / task->channels;
    return task->error ? fail(task->error) : 0;
}
int DAQmxReadAnalogF64(Task *task, int count, double timeout_s, uint32_t layout, double *to, uint32_t size, int *read, uint32_t *reserved) {
    if (layout != 1 || size < (uint32_t)(count * task->channels)) return fail(-200229);
    strike();
    const double start = now_s();
    for (advance(); !task->error && task->head - task->tail < count * task->channels; advance()) {
        if (!task->is_running && now_s() - start > timeout_s) return fail(-200284);
        usleep(200);
    }
    if (task->error) return fail(task->error);
    for (int i = 0; i < count * task->channels; i++) to[i] = task->ring[task->tail++ % RING];
    return *read = count, 0;
}
int DAQmxWriteAnalogF64(Task *task, int count, uint32_t starts_it, double timeout_s, uint32_t layout, const double *from, int *written, uint32_t *reserved) {
    for (int i = 0; i < count; i++)
        if (!(fabs(from[i]) <= task->range)) return fail(-200561);
    const double start = now_s();
    for (advance(); !task->error && task->head + count - task->tail > task->buffer; advance()) {
        if (now_s() - start > timeout_s) return fail(-200292);
        usleep(200);
    }
    if (task->error) return usleep(1e6 * SLOW_FAILURE_S), fail(task->error);
    for (int i = 0; i < count; i++) task->ring[task->head++ % RING] = from[i];
    return *written = count, starts_it ? DAQmxStartTask(task) : 0;
}
