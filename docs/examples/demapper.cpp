// Makes demapper.v an actor, under Verilator. It feeds the tones in one by one, and counts the cycles.

#include "Vdemapper.h"
#include "actor.hpp"

namespace {

constexpr int kWord = 16;

class Bench {
 public:
  void open(const Fields &frame) {
    rows_ = frame.number("rows"), streams_ = frame.number("streams");
    bits_ = frame.number("bits"), tones_ = frame.number("tones");
    if (rows_ > 2 || streams_ > 2 || bits_ > 6)
      throw std::runtime_error("demapper.v takes up to two antennas, two streams and 64-QAM");
    if (rows_ != frame.number("antennas")) throw std::runtime_error("demapper.v does not do STBC");
    rtl_.antennas = rows_, rtl_.streams = streams_, rtl_.bits = bits_;
    rtl_.received_fraction = format_of(frame, "received").fraction;
    rtl_.channel_fraction = format_of(frame, "channel").fraction;
    rtl_.noise_fraction = format_of(frame, "noise").fraction;
    const Format llr = format_of(frame, "llr");
    rtl_.llr_whole = llr.whole, rtl_.llr_fraction = llr.fraction;
  }

  Answer work(const Fields &request) {
    const Fields problem = request.map("inputs").message("Problem"), heard = request.map("inputs").message("Llrs");
    const Words received = problem.words("received"), channel = problem.words("channel");
    const Words noise = problem.words("noise");
    Words llr = heard.has("llr") ? heard.words("llr") : Words(streams_ * bits_ * tones_);
    int cycles = 0;
    for (int tone = 0; tone < tones_; ++tone) {
      for (int row = 0; row < rows_; ++row) {
        rtl_.noise[row] = noise[row * tones_ + tone];
        for (int part : {0, 1}) {
          rtl_.received[row][part] = received[2 * (row * tones_ + tone) + part];
          for (int stream = 0; stream < streams_; ++stream)
            rtl_.channel[row][stream][part] = channel[2 * ((row * streams_ + stream) * tones_ + tone) + part];
        }
      }
      for (int n = 0; n < streams_ * bits_; ++n) rtl_.prior[n / bits_][n % bits_] = llr[n * tones_ + tone];
      rtl_.start = 1;
      do {
        tick(), ++cycles;
        rtl_.start = 0;
      } while (!rtl_.done);
      for (int n = 0; n < streams_ * bits_; ++n) llr[n * tones_ + tone] = int16_t(rtl_.llr[n / bits_][n % bits_]);
    }
    Answer answer;
    answer.put("Llrs", "llr", llr);
    answer.numbers["cycles"] = cycles;
    return answer;
  }

 private:
  static Format format_of(const Fields &frame, const std::string &field) {
    const auto format = Format::of(frame, field);
    if (format.whole + format.fraction > kWord) throw std::runtime_error("demapper.v has words of 16 bits");
    return format;
  }

  void tick() {
    for (int level : {0, 1}) rtl_.clock = level, rtl_.eval();
  }

  Vdemapper rtl_;
  int rows_ = 0, streams_ = 0, bits_ = 0, tones_ = 0;
};

}  // namespace

int main() {
  Bench bench;
  return serve(
      "demapper", [&](const Fields &frame) { bench.open(frame); },
      [&](const Fields &request) { return bench.work(request); });
}
