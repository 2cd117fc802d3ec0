// A SoapySDR driver, "file", that plays complex64 with its channels interleaved, and then falls silent.
//
//   path=FILE  channels=N  log=FILE (what it was asked)  clock=NS (the first sample's time; none if absent)
//   overflow=SAMPLE  lose=COUNT (that many are skipped there)  fail=SAMPLE (the stream breaks there)

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <fstream>
#include <stdexcept>
#include <thread>

namespace {

using Sample = std::complex<float>;
using SoapySDR::Kwargs;
using SoapySDR::Stream;

long long number(const Kwargs &args, const std::string &key, long long otherwise) {
    return args.count(key) ? std::stoll(args.at(key)) : otherwise;
}

class FileRadio : public SoapySDR::Device {
  public:
    explicit FileRadio(const Kwargs &args)
        : file(args.at("path"), std::ios::binary), log(args.count("log") ? args.at("log") : "/dev/null"),
          channels(number(args, "channels", 1)), clock(number(args, "clock", -1)),
          overflow(number(args, "overflow", -1)), lose(number(args, "lose", 0)), fail(number(args, "fail", -1)) {
        if (!file) throw std::runtime_error("no such file");
    }
    ~FileRadio() override { log << "unmake" << std::endl; }

    size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? channels : 0; }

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

    void setAntenna(int, size_t channel, const std::string &name) override {
        log << "antenna " << channel << " " << name << std::endl;
    }

    bool hasHardwareTime(const std::string &) const override { return clock >= 0; }

    Stream *setupStream(int, const std::string &format, const std::vector<size_t> &wanted, const Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("only CF32");
        streamed = wanted;
        return reinterpret_cast<Stream *>(this);
    }
    int activateStream(Stream *, int flags, long long, size_t) override {
        log << (flags & SOAPY_SDR_HAS_TIME ? "activate on time" : "activate") << std::endl;
        return 0;
    }
    int deactivateStream(Stream *, int, long long) override {
        log << "deactivate" << std::endl;
        return 0;
    }
    void closeStream(Stream *) override { log << "close" << std::endl; }

    int readStream(Stream *, void *const *buffers, size_t most, int &flags, long long &timeNs, long timeoutUs) override {
        if (position == fail) return SOAPY_SDR_STREAM_ERROR;
        if (position == overflow) {
            file.seekg(lose * channels * sizeof(Sample), std::ios::cur);
            position += lose;
            overflow = -1;
            return SOAPY_SDR_OVERFLOW;
        }
        long long count = std::min<long long>(most, 1021);
        for (long long event : {overflow, fail})
            if (event > position) count = std::min(count, event - position);
        std::vector<Sample> samples(count * channels);
        file.read(reinterpret_cast<char *>(samples.data()), samples.size() * sizeof(Sample));
        count = file.gcount() / (channels * sizeof(Sample));
        if (count == 0) {
            std::this_thread::sleep_for(std::chrono::microseconds(timeoutUs));
            return SOAPY_SDR_TIMEOUT;
        }
        for (size_t row = 0; row < streamed.size(); row++)
            for (long long n = 0; n < count; n++)
                static_cast<Sample *>(buffers[row])[n] = samples[n * channels + streamed[row]];
        flags = clock >= 0 ? SOAPY_SDR_HAS_TIME : 0;
        timeNs = clock + std::llround(position * 1e9 / rate);
        position += count;
        return count;
    }

  private:
    std::ifstream file;
    std::ofstream log;
    long long channels, clock, overflow, lose, fail, position = 0;
    double rate = 1e6, frequency = 0, gain = 10;
    std::vector<size_t> streamed;
};

SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("path") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const Kwargs &args) { return new FileRadio(args); }

SoapySDR::Registry registration("file", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
