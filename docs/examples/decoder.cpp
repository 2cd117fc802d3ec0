// A max-log decoder of the convolutional code, in integers, as an actor. See docs/fixed-point.md.
//
// Usage: decoder [SCALE [ECHO]], both in 32nds. The defaults are those of --decoder auto behind max-log.

#include <array>

#include "actor.hpp"

namespace {

constexpr int kStates = 64, kImpossible = -16384, kServiceBits = 16, kLimit = 64;
constexpr int kMetricFraction = 3;  // Metrics count eighths of a nat.
using Metrics = std::array<int, kStates>;

Metrics in_state_zero() {
  Metrics metrics;
  metrics.fill(kImpossible);
  metrics[0] = 0;
  return metrics;
}

// A state is the last six inputs, with the newest in its top bit.
int next_state(int state, int input) { return input << 5 | state >> 1; }

// +1 or -1: the first or the second coded bit of a branch.
int coded(int state, int input, int which) {
  return 2 * __builtin_parity((input << 6 | state) & (which ? 0171 : 0133)) - 1;
}

// `halves` are a step's two LLRs, each halved, in metric units.
int branch(int state, int input, const int *halves) {
  return coded(state, input, 0) * halves[0] + coded(state, input, 1) * halves[1];
}

Metrics with_best_at_zero(Metrics metrics) {
  const int best = *std::max_element(metrics.begin(), metrics.end());
  for (int &metric : metrics) metric -= best;
  return metrics;
}

Metrics forward(const Metrics &before, const int *halves) {
  Metrics after;
  after.fill(INT32_MIN);
  for (int state = 0; state < kStates; ++state)
    for (int input : {0, 1}) {
      int &metric = after[next_state(state, input)];
      metric = std::max(metric, before[state] + branch(state, input, halves));
    }
  return after;
}

Metrics backward(const Metrics &after, const int *halves) {
  Metrics before;
  for (int state = 0; state < kStates; ++state)
    before[state] = std::max(after[next_state(state, 0)] + branch(state, 0, halves),
                             after[next_state(state, 1)] + branch(state, 1, halves));
  return before;
}

// The best path that has this bit set, less the best that has it clear, without the bit's own say.
int extrinsic(const Metrics &before, const Metrics &after, const int *halves, int which) {
  int best[2] = {INT32_MIN, INT32_MIN};
  for (int state = 0; state < kStates; ++state)
    for (int input : {0, 1}) {
      const int other = coded(state, input, 1 - which) * halves[1 - which];
      int &side = best[coded(state, input, which) > 0];
      side = std::max(side, before[state] + other + after[next_state(state, input)]);
    }
  return best[1] - best[0];
}

// The likeliest inputs from state zero to state zero. In a tie, the even predecessor wins.
std::vector<int> viterbi(const std::vector<int> &halves) {
  std::vector<Metrics> metrics{in_state_zero()};
  for (size_t at = 0; at < halves.size(); at += 2) metrics.push_back(forward(metrics.back(), &halves[at]));
  std::vector<int> inputs(halves.size() / 2);
  for (int step = inputs.size() - 1, state = 0; step >= 0; --step) {
    const int input = inputs[step] = state >> 5, even = state << 1 & 63;
    const auto through = [&](int from) { return metrics[step][from] + branch(from, input, &halves[2 * step]); };
    state = even + (through(even + 1) > through(even));
  }
  return inputs;
}

class Decoder {
 public:
  Decoder(int scale, int echo) : scale_(scale), echo_(echo) {}

  void open(const Fields &frame) {
    if (frame.text("code") != "bcc") throw std::runtime_error("this program decodes only the convolutional code");
    llr_ = Format::of(frame, "llr"), edge_ = Format::of(frame, "edge");
    order_ = frame.words("order"), length_ = frame.number("length"), tail_end_ = frame.number("tail_end");
    encoders_ = frame.number("encoders"), steps_ = frame.number("width") / (2 * encoders_);
    signs_ = frame.words("order_signs"), last_ = frame.number("last_symbol"), share_ = frame.number("last_share");
    if (frame.number("rows") != frame.number("antennas")) {  // Under STBC, a symbol is a pair.
      if (2 * share_ != frame.number("width")) throw std::runtime_error("this program does not do HE's STBC");
      share_ *= 2;
    }
    alphas_.assign(encoders_, in_state_zero());
    heard_.assign(encoders_, {});
  }

  Answer work(const Fields &request) {
    const Fields inputs = request.map("inputs");
    const auto halves = halves_of(inputs.message("Llrs").words("llr"));
    const Words edge = inputs.has("Edge") ? inputs.message("Edge").words("metrics") : Words(encoders_ * kStates);
    Words found(halves.size()), new_edge, llr;
    for (int encoder = 0; encoder < encoders_; ++encoder) {
      Metrics beta;
      for (int state = 0; state < kStates; ++state)  // Division cuts toward zero.
        beta[state] = edge[encoder * kStates + state] * int64_t{8} / (1 << edge_.fraction);
      const int first = 2 * steps_ * encoder, tail_end = tail_end_ - request.number("symbol") * steps_;
      for (int metric : with_best_at_zero(decode(&halves[first], tail_end, alphas_[encoder], beta, &found[first])))
        new_edge.push_back(edge_.saturated(rounded(metric, kMetricFraction, edge_.fraction)));
      heard_[encoder].insert(heard_[encoder].end(), &halves[first], &halves[first] + 2 * steps_);
    }
    if (request.number("symbol") == last_) std::fill(found.begin() + share_, found.end(), 0);
    for (size_t n = 0; n < order_.size(); ++n) llr.push_back(llr_.saturated(signs_[n] * found[order_[n]]));
    Answer answer;
    answer.put("Llrs", "llr", llr);
    answer.put("Edge", "metrics", new_edge);
    if (request.map("due").has("Decided")) answer.put("Decided", "psdu", decide());
    answer.numbers["cycles"] = kStates + steps_;  // As if it took a step a cycle, and had a unit for each encoder.
    return answer;
  }

 private:
  // From the order of the air to that of the code.
  std::vector<int> halves_of(const Words &llr) const {
    std::vector<int64_t> sums(2 * steps_ * encoders_);
    for (size_t n = 0; n < llr.size(); ++n) sums[order_[n]] += signs_[n] * llr[n];
    std::vector<int> halves;
    for (int64_t sum : sums) halves.push_back(rounded(limited(sum, llr_.fraction), llr_.fraction, 2));
    return halves;
  }

  static int64_t limited(int64_t value, int fraction) {
    return std::clamp(value, -(int64_t{kLimit} << fraction), int64_t{kLimit} << fraction);
  }

  // One encoder's part of a symbol. It moves `alpha` on, and returns the backward metrics at the start.
  Metrics decode(const int *halves, int tail_end, Metrics &alpha, Metrics beta, int32_t *found) const {
    std::vector<Metrics> alphas;
    for (int step = 0; step < steps_; ++step) {
      alphas.push_back(alpha);
      alpha = step + 1 == tail_end ? in_state_zero() : with_best_at_zero(forward(alpha, &halves[2 * step]));
    }
    for (int step = steps_ - 1; step >= 0; --step) {
      if (step + 1 == tail_end) beta = in_state_zero();
      for (int which : {0, 1}) {
        const int *own = &halves[2 * step];
        const int64_t llr = scale_ * extrinsic(alphas[step], beta, own, which) + 2 * echo_ * own[which];
        constexpr int fraction = kMetricFraction + 5;
        found[2 * step + which] = rounded(limited(llr, fraction), fraction, llr_.fraction);
      }
      beta = backward(beta, &halves[2 * step]);
    }
    return beta;
  }

  std::vector<uint8_t> decide() {
    std::vector<int> bits(std::max(tail_end_ * encoders_, kServiceBits + 8 * length_));
    for (int encoder = 0; encoder < encoders_; ++encoder) {
      auto &halves = heard_[encoder];
      halves.resize(std::min<size_t>(halves.size() + 12, 2 * tail_end_));  // A frame may have been cut short.
      const auto inputs = viterbi(halves);
      for (size_t step = 0; step < inputs.size(); ++step) bits[step * encoders_ + encoder] = inputs[step];
    }
    std::vector<int> scrambler(bits.begin(), bits.begin() + 7);  // The first seven were zeros.
    std::vector<uint8_t> psdu(length_);
    for (int n = 7; n < kServiceBits + 8 * length_; ++n) {
      scrambler.push_back(scrambler[n - 7] ^ scrambler[n - 4]);
      if (n >= kServiceBits) psdu[(n - kServiceBits) / 8] |= (bits[n] ^ scrambler[n]) << n % 8;
    }
    return psdu;
  }

  int scale_, echo_, length_ = 0, tail_end_ = 0, encoders_ = 0, steps_ = 0, last_ = 0, share_ = 0;
  Format llr_, edge_;
  Words order_, signs_;
  std::vector<Metrics> alphas_;
  std::vector<std::vector<int>> heard_;
};

}  // namespace

int main(int argc, char **argv) {
  Decoder decoder(argc > 1 ? std::atoi(argv[1]) : 19, argc > 2 ? std::atoi(argv[2]) : 0);
  return serve(
      "decoder", [&](const Fields &frame) { decoder.open(frame); },
      [&](const Fields &request) { return decoder.work(request); });
}
