// IT++ and VOLK on the benchmark's workload: 2x2 16-QAM, rate 1/2, 1000 bytes.
//
// peers WHAT SECONDS
//   Prints units of work per second of CPU time, at 7 iterations. It fails if a peer decodes wrongly,
//   since a wrong answer's speed says nothing.
// peers errors max-log|log-map SNR_DB ITERATIONS PACKETS
//   Prints how many packets IT++ has wrong after each iteration, on the paper's link.

#include <itpp/itcomm.h>
#include <malloc.h>
#include <volk/volk.h>

#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <iostream>
#include <string>
#include <vector>

using namespace itpp;

namespace {

constexpr int kTones = 52, kSymbols = 39, kVectorBits = 8, kIterations = 7, kTail = 6;
constexpr int kVectors = kTones * kSymbols, kCodedBits = kVectors * kVectorBits, kSteps = kCodedBits / 2;
constexpr double kNoise = 0.08;  // 14 dB, with two streams of unit power

template <typename Work>
double rate(double seconds, double units, Work work) {
  const std::clock_t began = std::clock();
  double elapsed = 0, done = 0;
  do {
    work();
    done += units;
    elapsed = double(std::clock() - began) / CLOCKS_PER_SEC;
  } while (elapsed < seconds);
  return done / elapsed;
}

// For each bit on the air, by symbol, tone, stream and place in the label: its place in the code's output.
// This is HT's stream parser and interleaver (IEEE 802.11-2020, 19.3.11.8).
ivec ht_order() {
  constexpr int kPointBits = 4, kStreamBits = kTones * kPointBits, kColumns = 13, kRotation = 11;
  ivec order(kCodedBits);
  for (int first = 0; first < kCodedBits; first += 2 * kStreamBits)
    for (int stream = 0; stream < 2; ++stream)
      for (int k = 0; k < kStreamBits; ++k) {
        const int i = kStreamBits / kColumns * (k % kColumns) + k / kColumns;
        const int j = 2 * (i / 2) + (i + kStreamBits - kColumns * i / kStreamBits) % 2;
        const int r = (j + kStreamBits - 2 * stream * kRotation * kPointBits) % kStreamBits;
        order[first + r / kPointBits * kVectorBits + stream * kPointBits + r % kPointBits] =
            first + 4 * (k / 2) + 2 * stream + k % 2;
      }
  return order;
}

std::vector<cmat> independent_tones() {
  std::vector<cmat> channels;
  for (int tone = 0; tone < kTones; ++tone) channels.push_back(randn_c(2, 2));
  return channels;
}

// The paper's channel on HT's data tones: Rayleigh taps 50 ns apart, whose power has a time constant of
// 50 ns and sums to one. The second stream has the standard's cyclic shift of -400 ns.
std::vector<cmat> multipath() {
  constexpr int kTaps = 11, kFftSize = 64, kCyclicShift = -8;
  const vec powers = exp(-linspace(0, kTaps - 1, kTaps));
  std::vector<cmat> taps, channels;
  for (int tap = 0; tap < kTaps; ++tap) taps.push_back(std::sqrt(powers[tap] / sum(powers)) * randn_c(2, 2));
  for (int tone = -28; tone <= 28; ++tone) {
    if (tone == 0 || std::abs(tone) == 7 || std::abs(tone) == 21) continue;
    const auto delayed = [&](int samples) { return std::polar(1.0, -2 * pi * tone * samples / kFftSize); };
    cmat channel = zeros_c(2, 2);
    for (int tap = 0; tap < kTaps; ++tap) channel += taps[tap] * delayed(tap);
    channel.set_col(1, channel.get_col(1) * delayed(kCyclicShift));
    channels.push_back(channel);
  }
  return channels;
}

// One packet, and IT++'s iterative receiver for it, which is given the channel.
class Loop {
 public:
  Loop(bool exact, const ivec& order, std::vector<cmat> draw_channels(), double noise)
      : method_(exact ? Modulator_ND::FULL_ENUM_LOGMAP : Modulator_ND::FULL_ENUM_MAXLOG),
        tones_(kTones, ND_UQAM(2, 16)),
        order_(order),
        noise_(noise) {
    const ivec generators = "0133 0171";
    decoder_.set_generators(generators, 7);
    decoder_.set_map_metric(exact ? "logMAP" : "maxlogMAP");
    Convolutional_Code code;
    code.set_generator_polynomials(generators, 7);
    data_ = randb(kSteps - kTail);
    const bvec coded = code.encode_tail(data_)(order_);
    channels_ = draw_channels();
    for (int n = 0; n < kVectors; ++n) {
      const cvec points = tones_[0].modulate_bits(coded.mid(n * kVectorBits, kVectorBits));
      received_.push_back(channels_[n % kTones] * points + std::sqrt(noise_) * randn_c(2));
    }
  }

  // Each tone's tables are made once a packet, which is the quickest way to use ND_UQAM.
  void start() {
    for (int tone = 0; tone < kTones; ++tone) tones_[tone].init_soft_demodulator(channels_[tone], noise_);
    from_decoder_ = zeros(kCodedBits);
    from_demapper_.set_size(kCodedBits);
  }

  // ND_UQAM's LLRs favour 0 when positive, and SISO's favour 1.
  void demap() {
    const LLR_calc_unit scale = tones_[0].get_llrcalc();
    QLLRvec prior(kVectorBits), posterior(kVectorBits);
    for (int n = 0; n < kVectors; ++n) {
      const int* places = order_._data() + n * kVectorBits;
      for (int bit = 0; bit < kVectorBits; ++bit)
        prior[bit] = scale.to_qllr(-std::max(-64.0, std::min(64.0, from_decoder_[places[bit]])));
      tones_[n % kTones].demodulate_soft_bits(received_[n], prior, posterior, method_);
      for (int bit = 0; bit < kVectorBits; ++bit)
        from_demapper_[places[bit]] = std::max(-64.0, std::min(64.0, scale.to_double(prior[bit] - posterior[bit])));
    }
  }

  void decode() { decoder_.nsc(from_decoder_, decisions_, from_demapper_, zeros(kSteps), true); }

  void receive() {
    start();
    for (int iteration = 0; iteration < kIterations; ++iteration) {
      demap();
      decode();
    }
  }

  bool is_right() const {
    for (int n = 0; n < data_.size(); ++n)
      if ((decisions_[n] > 0) != bool(data_[n].value())) return false;
    return true;
  }

 private:
  Modulator_ND::Soft_Demod_Method method_;
  std::vector<ND_UQAM> tones_;
  ivec order_;
  double noise_;
  SISO decoder_;
  bvec data_;
  std::vector<cmat> channels_;
  std::vector<cvec> received_;
  vec from_demapper_, from_decoder_, decisions_;
};

// The SNR is that of one receive antenna, which hears two streams of unit power.
ivec count_errors(bool exact, double snr_db, int iterations, int packets) {
  const ivec order = ht_order();
  ivec errors = zeros_i(iterations);
  for (int packet = 0; packet < packets; ++packet) {
    Loop loop(exact, order, multipath, 2 / inv_dB(snr_db));
    loop.start();
    for (int iteration = 0; iteration < iterations; ++iteration) {
      loop.demap();
      loop.decode();
      errors[iteration] += !loop.is_right();
    }
  }
  return errors;
}

// The add-compare-select pass alone, without traceback: a ceiling for any decoder of this code.
double volk_viterbi(double seconds) {
  auto bytes = [](size_t count) { return static_cast<unsigned char*>(volk_malloc(count, volk_get_alignment())); };
  unsigned char *before = bytes(64), *after = bytes(64), *branches = bytes(64);
  unsigned char *soft = bytes(kCodedBits), *decisions = bytes(8 * kSteps);
  for (int n = 0; n < kCodedBits; ++n) soft[n] = randi(0, 255);
  for (int n = 0; n < 64; ++n) {
    branches[n] = __builtin_parity(2 * (n % 32) & (n < 32 ? 0155 : 0117)) ? 255 : 0;
    before[n] = n ? 63 : 0;
  }
  return rate(seconds, kSteps, [&] {
    volk_8u_x4_conv_k7_r2_8u(after, before, soft, decisions, kSteps - kTail, kTail, branches);
  });
}

// Ten iterations on noise, which never converges. The base matrix comes on standard input.
double itpp_ldpc(double seconds) {
  constexpr int kZ = 81, kLdpcIterations = 10;
  imat base(12, 24);
  for (int row = 0; row < base.rows(); ++row)
    for (int column = 0; column < base.cols(); ++column) std::cin >> base(row, column);
  const BLDPC_Parity parity(base, kZ);
  LDPC_Code code(&parity);
  code.set_exit_conditions(kLdpcIterations);
  code.set_llrcalc(LLR_calc_unit(12, 0, 7));  // no table, so min-sum: its quickest
  const int bits = code.get_nvar();
  QLLRvec posterior;
  // The zero word at 3 dB, to show that it decodes.
  if (code.bp_decode(code.get_llrcalc().to_qllr(4.0 + std::sqrt(8.0) * randn(bits)), posterior) < 0) std::exit(1);
  const QLLRvec noise = code.get_llrcalc().to_qllr(2.0 * randn(bits));
  return rate(seconds, bits, [&] { code.bp_decode(noise, posterior); });
}

}  // namespace

int main(int count, char** arguments) {
  const std::string what = count > 1 ? arguments[1] : "";
  if (count != (what == "errors" ? 6 : 3)) return 2;
  RNG_reset(1);
  // SISO allocates megabytes a call: keep them in the heap, so that it is not charged for page faults.
  mallopt(M_MMAP_THRESHOLD, 32 << 20);
  mallopt(M_TRIM_THRESHOLD, 1 << 30);
  if (what == "errors") {
    const ivec errors = count_errors(arguments[2] == std::string("log-map"), std::stod(arguments[3]),
                                     std::stoi(arguments[4]), std::stoi(arguments[5]));
    for (int n = 0; n < errors.size(); ++n) std::printf("%d\n", errors[n]);
    return 0;
  }

  const double seconds = std::stod(arguments[2]);
  if (what == "volk") return std::printf("%g\n", volk_viterbi(seconds)) < 0;
  if (what == "ldpc") return std::printf("%g\n", itpp_ldpc(seconds)) < 0;

  Loop loop(what == "log-map-loop", sort_index(randu(kCodedBits)), independent_tones, kNoise);
  loop.receive();
  double result;
  if (what == "decoder") {
    result = rate(seconds, kSteps, [&] { loop.decode(); });
  } else if (what == "demapper") {
    result = rate(seconds, kVectors, [&] { loop.demap(); });
  } else {
    result = rate(seconds, 1, [&] { loop.receive(); });
  }
  std::printf("%g\n", result);
  return loop.is_right() ? 0 : 1;
}
