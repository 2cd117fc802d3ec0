// A SoapySDR driver, "file", that plays a recording as the drivers of real radios would deliver it.
//
//   c++ -O2 -shared -fPIC file_radio.cpp -lSoapySDR -o FOLDER/libfileRadio.so
//   SOAPY_SDR_PLUGIN_PATH=FOLDER SOAPY_SDR_ROOT=FOLDER streamrx decode \
//       soapy:driver=file,path=air.ci16,format=ci16,loop=1,samples=1200000000,speed=1,clock=0 --frequency 2437e6
//
// The air
//   path=FILE     format=cf32 (default) or ci16     channels=N, interleaved
//   samples=N     how many it sends, lost ones included; the file's length by default. Then it is as if unplugged.
//   loop=1        the file repeats. Otherwise zeros follow it.
//   speed=X       samples come by the wall clock, at X times the rate that was set, into a ring that can overflow.
//                 Without it they come as they are asked for. Far from 1, give `clock` too: a radio that has no
//                 timestamps and is slower than it says looks like one that loses samples.
//   virtual=1     the wall clock is a made-up one, which moves only while the driver waits. The reader must take its
//                 time from `virtual_clock_gettime`. How busy the machine is then changes nothing.
//   clock=NS      the first sample's time; no timestamps if absent
//
// The driver: like=NAME, and buffers=N and buflen=N for another ring than its own
//   NAME      ring            stream arguments   a full ring drops   and says
//   (none)    128 x 1021      buffers, buflen    the newest          OVERFLOW, at the gap
//   hackrf    15 x 131072     buffers            the oldest          OVERFLOW
//   bladerf   32 x 4096       buffers, buflen    the newest          nothing; its time stands still
//   pluto     4 x 524288      bufflen            the newest          nothing; its link carries a third of the rate,
//                                                                    and it times out without waiting
// Mishaps, each at a sample's number
//   overflow=SAMPLE lose=COUNT   so many are skipped
//   stall=SAMPLE stall_ms=MS     the reading thread stands still, as on a busy host
//   fail=SAMPLE                  the stream breaks
//
// What it tells
//   gain=DB       the gain that it starts with; 10 by default, of 0 to 76
//   log=FILE      what it was asked
//   report=FILE   JSON, once it is stopped: "began_ns" (sample 0, on the monotonic clock), "buffers", "buflen",
//                 "delivered", "lost", and "gaps" as [first sample, count]

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <ctime>
#include <deque>
#include <fstream>
#include <stdexcept>
#include <thread>

namespace {

using Clock = std::chrono::steady_clock;
using Count = long long;
using SoapySDR::Kwargs;
using SoapySDR::Stream;

std::string text(const Kwargs &args, const std::string &key, const std::string &otherwise) {
    return args.count(key) ? args.at(key) : otherwise;
}

Count number(const Kwargs &args, const std::string &key, Count otherwise) {
    return args.count(key) ? std::stoll(args.at(key)) : otherwise;
}

Clock::duration seconds(double count) {
    return std::chrono::duration_cast<Clock::duration>(std::chrono::duration<double>(count));
}

std::atomic<Clock::duration> virtualNow{std::chrono::hours(1)};

struct Habits {
    Count buffers, buflen;
    std::string buffersKey, buflenKey;
    bool dropsOldest, reportsOverflow, timeStandsStill, waitsForTimeout;
    double linkShare;  // Of the rate; 0 for no limit.
};

const std::map<std::string, Habits> HABITS = {
    {"", {128, 1021, "buffers", "buflen", false, true, false, true, 0}},
    {"hackrf", {15, 131072, "buffers", "", true, true, false, true, 0}},
    {"bladerf", {32, 4096, "buffers", "buflen", false, false, true, true, 0}},
    {"pluto", {4, 524288, "", "bufflen", false, false, false, false, 1. / 3}},
};

class Recording {
  public:
    explicit Recording(const Kwargs &args)
        : channels(number(args, "channels", 1)), isInt16(text(args, "format", "cf32") == "ci16"),
          loops(number(args, "loop", 0)) {
        std::ifstream file(args.at("path"), std::ios::binary | std::ios::ate);
        if (!file) throw std::runtime_error("no such file");
        bytes.resize(file.tellg());
        file.seekg(0).read(bytes.data(), bytes.size());
        length = bytes.size() / (channels * (isInt16 ? 4 : 8));
    }

    void copy(size_t channel, Count first, Count count, float *to) const {
        while (count) {
            if (loops) first %= length;
            if (first >= length) return void(std::fill_n(to, 2 * count, 0.f));
            Count some = std::min(count, length - first);
            isInt16 ? convert<int16_t>(channel, first, some, to, 1.f / 32768) : convert<float>(channel, first, some, to, 1);
            first += some, count -= some, to += 2 * some;
        }
    }

    Count channels, length;

  private:
    template <class Number> void convert(size_t channel, Count first, Count count, float *to, float scale) const {
        auto from = reinterpret_cast<const Number *>(bytes.data()) + 2 * (first * channels + channel);
        for (Count n = 0; n < count; n++, from += 2 * channels) {
            to[2 * n] = from[0] * scale;
            to[2 * n + 1] = from[1] * scale;
        }
    }

    bool isInt16, loops;
    std::vector<char> bytes;
};

class FileRadio : public SoapySDR::Device {
  public:
    explicit FileRadio(const Kwargs &args)
        : air(args), habits(HABITS.at(text(args, "like", ""))), log(text(args, "log", "/dev/null")),
          reportPath(text(args, "report", "/dev/null")), total(number(args, "samples", air.length)),
          clock(number(args, "clock", -1)), overflow(number(args, "overflow", -1)), lose(number(args, "lose", 0)),
          stall(number(args, "stall", -1)), stallMs(number(args, "stall_ms", 0)), fail(number(args, "fail", -1)),
          speed(std::stod(text(args, "speed", "0"))), gain(number(args, "gain", 10)),
          isVirtual(number(args, "virtual", 0)) {
        habits.buffers = number(args, "buffers", habits.buffers);
        habits.buflen = number(args, "buflen", habits.buflen);
    }
    ~FileRadio() override { log << "unmake" << std::endl; }

    size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? air.channels : 0; }

    // Like a real synthesiser, it falls a little short.
    void setSampleRate(int, size_t, double wanted) override { rate = std::min(wanted, 40e6) - 1; }
    double getSampleRate(int, size_t) const override { return rate; }

    void setFrequency(int, size_t channel, double wanted, const Kwargs &) override {
        if (wanted > 6e9) throw std::runtime_error("out of range");
        frequency = wanted;
        log << "frequency " << channel << " " << std::llround(wanted) << std::endl;
    }
    double getFrequency(int, size_t) const override { return frequency; }

    void setGain(int, size_t channel, double wanted) override {
        gain = wanted;
        log << "gain " << channel << " " << wanted << std::endl;
    }
    double getGain(int, size_t) const override { return gain; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, 76}; }

    void setAntenna(int, size_t channel, const std::string &name) override {
        log << "antenna " << channel << " " << name << std::endl;
    }

    bool hasHardwareTime(const std::string &) const override { return clock >= 0; }

    Stream *setupStream(int, const std::string &format, const std::vector<size_t> &wanted, const Kwargs &args) override {
        if (format != "CF32") throw std::runtime_error("only CF32");
        habits.buffers = number(args, habits.buffersKey, habits.buffers);
        habits.buflen = number(args, habits.buflenKey, habits.buflen);
        if (habits.buffers < 1 || habits.buflen < 1) throw std::runtime_error("no buffers");
        streamed = wanted;
        return reinterpret_cast<Stream *>(this);
    }
    size_t getStreamMTU(Stream *) const override { return habits.buflen; }

    int activateStream(Stream *, int flags, long long, size_t) override {
        log << (flags & SOAPY_SDR_HAS_TIME ? "activate on time" : "activate") << std::endl;
        began = now();
        return 0;
    }
    int deactivateStream(Stream *, int, long long) override {
        log << "deactivate" << std::endl;
        std::ofstream(reportPath) << "{\"began_ns\": " << std::chrono::nanoseconds(began.time_since_epoch()).count()
                                  << ", \"buffers\": " << habits.buffers << ", \"buflen\": " << habits.buflen
                                  << ", \"delivered\": " << position - lost << ", \"lost\": " << lost
                                  << ", \"gaps\": [" << gaps << "]}\n";
        return 0;
    }
    void closeStream(Stream *) override { log << "close" << std::endl; }

    int readStream(Stream *, void *const *buffers, size_t most, int &flags, long long &timeNs, long timeoutUs) override {
        if (position == fail) return SOAPY_SDR_STREAM_ERROR;
        if (stall >= 0 && position >= stall) {
            waitUntil(now() + std::chrono::milliseconds(stallMs));
            stall = -1;
        }
        if (position == overflow) {
            overflow = -1;
            skipTo(position + lose);
            if (habits.reportsOverflow) return SOAPY_SDR_OVERFLOW;
        }
        while (position >= bufferEnd) {
            if (!takeBuffer(now() + std::chrono::microseconds(timeoutUs))) return SOAPY_SDR_TIMEOUT;
            if (position < bufferStart) {
                skipTo(bufferStart);
                if (habits.reportsOverflow) return SOAPY_SDR_OVERFLOW;
            }
        }
        Count count = std::min<Count>(most, bufferEnd - position);
        for (Count event : {overflow, fail})
            if (event > position) count = std::min(count, event - position);
        for (size_t row = 0; row < streamed.size(); row++)
            air.copy(streamed[row], position, count, static_cast<float *>(buffers[row]));
        flags = clock >= 0 || habits.timeStandsStill ? SOAPY_SDR_HAS_TIME : 0;
        timeNs = habits.timeStandsStill ? 0 : clock + std::llround(position * 1e9 / rate);
        position += count;
        return count;
    }

  private:
    Clock::time_point now() const { return isVirtual ? Clock::time_point(virtualNow.load()) : Clock::now(); }

    void waitUntil(Clock::time_point then) const {
        if (isVirtual) virtualNow = std::max(then, now()).time_since_epoch();
        else std::this_thread::sleep_until(then);
    }

    void skipTo(Count next) {
        gaps += (gaps.empty() ? "[" : ", [") + std::to_string(position) + ", " + std::to_string(next - position) + "]";
        lost += next - position;
        position = next;
    }

    Count endOf(Count start) const { return std::min(start + habits.buflen, total); }

    Clock::time_point whenFull(Count start) const { return speed ? began + seconds(endOf(start) / (rate * speed)) : began; }

    // What a driver's own thread would have done since the last read. Nothing left the ring meanwhile.
    void fillRing() {
        for (auto until = now(); sampled < total && whenFull(sampled) <= until; sampled = endOf(sampled)) {
            if (Count(ring.size()) == habits.buffers) {
                if (!speed) return;
                if (!habits.dropsOldest) continue;
                ring.pop_front();
            }
            ring.push_back(sampled);
        }
    }

    bool takeBuffer(Clock::time_point deadline) {
        fillRing();
        if (ring.empty()) {
            if (sampled < total) waitUntil(std::min(whenFull(sampled), deadline));
            else if (habits.waitsForTimeout) waitUntil(deadline);
            fillRing();
            if (ring.empty()) return false;
        }
        bufferStart = ring.front(), bufferEnd = endOf(bufferStart);
        ring.pop_front();
        if (speed && habits.linkShare) waitUntil(now() + seconds(habits.buflen / (rate * habits.linkShare)));
        return true;
    }

    Recording air;
    Habits habits;
    std::ofstream log;
    std::string reportPath, gaps;
    Count total, clock, overflow, lose, stall, stallMs, fail;
    double speed, gain;
    bool isVirtual;
    double rate = 1e6, frequency = 0;
    Count position = 0, lost = 0, sampled = 0, bufferStart = 0, bufferEnd = 0;
    std::deque<Count> ring;  // Each buffer's first sample.
    Clock::time_point began;
    std::vector<size_t> streamed;
};

SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("path") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const Kwargs &args) { return new FileRadio(args); }

SoapySDR::Registry registration("file", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace

extern "C" int virtual_clock_gettime(clockid_t, timespec *time) {
    Count ns = std::chrono::nanoseconds(virtualNow.load()).count();
    *time = {ns / 1000000000, ns % 1000000000};
    return 0;
}
