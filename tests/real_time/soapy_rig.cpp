// A SoapySDR driver for the tests: converters in real time, wired to a shaker and a Duffing
// oscillator. It reads and writes short, times out, holds its last sample when it runs dry, and
// injects the fault that its arguments name.
//
//   log=FILE       the drive (V) and the force (N) at every 100th sample, as pairs of floats
//   timestamps=0   no hardware time
//   model=MODEL    x310 or n210, each with an LFRX board and the rules of UHD. Several receive channels
//                  start only at a time. An X310's two channels both read connector A until they are
//                  given an antenna, and an N210 has one channel until it is given a subdevice spec.
//   transmit=0     a receiver only
//   fault=KIND     overflow, underflow, error or nan, once the drive has been strong for a second
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstdio>
#include <deque>
#include <random>
#include <stdexcept>
#include <thread>
#include <utility>

namespace {
using Clock = std::chrono::steady_clock;
using Sample = std::complex<float>;
constexpr double RATE = 1e6, TAU = 6.283185307179586;
constexpr long long NS_A_SAMPLE = 1000;
constexpr size_t RECEIVE_BUFFER = 500000;

// A test machine may stall, which is not the program's fault. So this clock waits for it.
class SampleClock {
  public:
    long long read() {
        const Clock::time_point before = std::exchange(last, Clock::now());
        const Clock::duration passed = std::min<Clock::duration>(last - before, LONGEST_STALL);
        waited += last - before - passed;
        elapsed += passed;
        return std::chrono::duration_cast<std::chrono::nanoseconds>(elapsed).count() / NS_A_SAMPLE;
    }

    // A program that is given samples takes its time from them.
    void mark() { waited = {}; }

    // All of the wall clock's time since the mark has passed.
    void catch_up() {
        read();
        elapsed += std::exchange(waited, {});
    }

  private:
    static constexpr std::chrono::milliseconds LONGEST_STALL{10};
    Clock::time_point last = Clock::now();
    Clock::duration elapsed{}, waited{};
};

struct Frame {
    long long index;
    float force, tip;
};

class Rig : public SoapySDR::Device {
  public:
    explicit Rig(SoapySDR::Kwargs args)
        : timed(args["timestamps"] != "0"), transmits(args["transmit"] != "0"), fault(args["fault"]),
          is_n210(args["model"] == "n210"), is_mapped(!is_n210 || args["rx_subdev"] == "A:A A:B"),
          log(args.count("log") ? std::fopen(args["log"].c_str(), "wb") : nullptr) {}

    ~Rig() override {
        if (log) std::fclose(log);
    }

    std::string getHardwareKey() const override { return is_n210 ? "N210r4" : "X310"; }
    void setFrontendMapping(int, const std::string &mapping) override { is_mapped = mapping == "A:A A:B"; }
    size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? 1 + is_mapped : transmits; }
    long long getHardwareTime(const std::string &) const override { return EPOCH_NS + clock.read() * NS_A_SAMPLE; }
    bool getFullDuplex(int, size_t) const override { return true; }
    bool hasHardwareTime(const std::string &) const override { return timed; }
    double getSampleRate(int, size_t) const override { return RATE; }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{RATE, RATE}}; }
    std::vector<std::string> listAntennas(int, size_t) const override {
        if (is_n210) return {""};
        return {"AB", "BA", "A", "B"};
    }
    void setAntenna(int direction, size_t channel, const std::string &name) override {
        if (is_n210) throw std::invalid_argument("no such antenna");
        if (direction == SOAPY_SDR_RX) reads_b[channel] = name[0] == 'B';
    }
    SoapySDR::Range getGainRange(int, size_t) const override { return {-20, 20}; }
    void setGain(int direction, size_t, double db) override {
        if (direction == SOAPY_SDR_TX) amplifier = std::pow(10, db / 20);
    }

    SoapySDR::Stream *setupStream(int direction, const std::string &, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &) override {
        if (direction == SOAPY_SDR_TX) return reinterpret_cast<SoapySDR::Stream *>(&queued);
        inputs = channels;
        return reinterpret_cast<SoapySDR::Stream *>(&received);
    }

    int activateStream(SoapySDR::Stream *stream, int flags, long long time, size_t) override {
        if (stream != reinterpret_cast<SoapySDR::Stream *>(&received)) return 0;
        const bool has_time = flags & SOAPY_SDR_HAS_TIME;
        if (timed && inputs.size() > 1 && !has_time) throw std::runtime_error("several channels need a time to start at");
        if (has_time && time < getHardwareTime("")) throw std::runtime_error("the time to start at has passed");
        first_received = ((has_time ? time : getHardwareTime("")) - EPOCH_NS) / NS_A_SAMPLE;
        return 0;
    }

    int deactivateStream(SoapySDR::Stream *, int, long long) override {
        clock.catch_up();
        advance();
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t most, int &flags, long long &time, long) override {
        if (random() % 50 == 0) return SOAPY_SDR_TIMEOUT;
        const size_t count = 1 + random() % most;
        for (advance(); received.size() < count; advance()) std::this_thread::sleep_for(std::chrono::microseconds(200));
        if (is_due("error")) return SOAPY_SDR_STREAM_ERROR;
        if (overflowed || (is_due("overflow") && ++injected < 12)) {
            overflowed = false;
            received.clear();
            return SOAPY_SDR_OVERFLOW;
        }
        clock.mark();
        flags = timed ? SOAPY_SDR_HAS_TIME : 0;
        time = timed ? EPOCH_NS + received.front().index * NS_A_SAMPLE : 0;
        for (size_t i = 0; i < count; i++, received.pop_front()) {
            const float force = is_due("nan") ? NAN : received.front().force;
            for (size_t k = 0; k < inputs.size(); k++) {
                const bool is_b = is_n210 ? inputs[k] == 1 : reads_b[inputs[k]];
                static_cast<Sample *>(buffers[k])[i] = is_b ? received.front().tip : force;
            }
        }
        return count;
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t most, int &flags, long long time, long) override {
        if (random() % 50 == 0) return SOAPY_SDR_TIMEOUT;
        const size_t count = 1 + random() % most;
        advance();
        // The link to the device stalls, and it runs dry.
        if (is_due("underflow") && injected++ == 0) {
            std::this_thread::sleep_for(std::chrono::milliseconds(120));
            clock.catch_up();
            advance();
        }
        const long long first = timed && (flags & SOAPY_SDR_HAS_TIME) ? (time - EPOCH_NS) / NS_A_SAMPLE : -1;
        if (first >= 0 && first < now) {
            status = SOAPY_SDR_TIME_ERROR;
            return count;
        }
        for (size_t i = 0; i < count; i++) {
            queued.emplace_back(first < 0 ? -1 : first + i, static_cast<const Sample *>(buffers[0])[i].real());
        }
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        return std::exchange(status, SOAPY_SDR_TIMEOUT);
    }

  private:
    static constexpr long long EPOCH_NS = 123456789000;

    bool is_due(const char *kind) const { return fault == kind && strong_since >= 0 && now > strong_since + RATE; }

    void advance() {
        for (const long long until = clock.read(); now < until; now++) {
            const bool has_sample = !queued.empty() && queued.front().first <= now;
            if (has_sample) {
                output = queued.front().second;
                queued.pop_front();
            }
            if (std::exchange(playing, has_sample) && !has_sample) status = SOAPY_SDR_UNDERFLOW;
            const double volts = 5 * output * amplifier, force = step(volts);
            if (strong_since < 0 && volts > 0.4) strong_since = now;
            overflowed |= received.size() == RECEIVE_BUFFER;
            if (!overflowed && now >= first_received) received.push_back({now, float(force / 10), float(position / 1e-3)});
            const float pair[] = {float(volts), float(force)};
            if (log && now % 100 == 0) std::fwrite(pair, sizeof pair, 1, log);
        }
    }

    // One semi-implicit Euler step of a unit modal mass at 70 Hz, pushed through a shape of 0.6.
    double step(double volts) {
        const double omega = TAU * 70, shape = 0.6, mass = 0.057, exciter = 417.4;
        const double free_force = 3.39 * volts - mass * shape * exciter * (2 * 0.935 * velocity + exciter * position);
        const double restoring = 0.04 * omega * velocity + omega * omega * position + 4e12 * std::pow(position, 3);
        const double acceleration = (shape * free_force - restoring) / (1 + mass * shape * shape);
        velocity += acceleration / RATE;
        position += velocity / RATE;
        return free_force - mass * shape * acceleration;
    }

    const bool timed, transmits;
    const std::string fault;
    const bool is_n210;
    bool is_mapped, reads_b[2] = {false, false};
    std::vector<size_t> inputs;
    long long first_received = 1LL << 62;
    std::FILE *const log;
    std::minstd_rand random;
    mutable SampleClock clock;
    std::deque<Frame> received;
    std::deque<std::pair<long long, float>> queued;
    long long now = 0, strong_since = -1;
    int status = SOAPY_SDR_TIMEOUT, injected = 0;
    bool playing = false, overflowed = false;
    double amplifier = 1, output = 0, position = 0, velocity = 0;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &) { return {{{"label", "test rig"}}}; }
SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Rig(args); }
const SoapySDR::Registry registry("rig", &find, &make, SOAPY_SDR_ABI_VERSION);
} // namespace
