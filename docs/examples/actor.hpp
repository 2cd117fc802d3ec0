// The actor's end of streamrx's protocol, version 1: see docs/protocol.md. It needs libzmq and msgpack-cxx.
#pragma once

#include <zmq.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <msgpack.hpp>
#include <stdexcept>
#include <string>
#include <vector>

using Words = std::vector<int32_t>;

// A msgpack map, which lasts until the next request.
class Fields {
 public:
  explicit Fields(const msgpack::object &map) : fields_(map.as<std::map<std::string, msgpack::object>>()) {}

  bool has(const std::string &key) const { return fields_.count(key); }
  int number(const std::string &key) const { return at(key).as<int>(); }
  std::string text(const std::string &key) const { return at(key).as<std::string>(); }
  std::vector<int> numbers(const std::string &key) const { return at(key).as<std::vector<int>>(); }
  Fields map(const std::string &key) const { return Fields(at(key)); }
  Fields message(const std::string &name) const { return Fields(at(name).via.array.ptr[0]); }

  Words words(const std::string &key) const {
    const auto &bin = at(key).via.bin;
    Words words(bin.size / sizeof(int32_t));
    std::memcpy(words.data(), bin.ptr, bin.size);
    return words;
  }

 private:
  const msgpack::object &at(const std::string &key) const {
    if (!has(key)) throw std::runtime_error("the request has no " + key);
    return fields_.at(key);
  }

  std::map<std::string, msgpack::object> fields_;
};

struct Answer {
  std::map<std::string, std::vector<std::map<std::string, std::vector<char>>>> messages;
  std::map<std::string, int64_t> numbers;
  std::string error;

  template <typename Word>
  void put(const std::string &message, const std::string &array, const std::vector<Word> &words) {
    const auto *bytes = reinterpret_cast<const char *>(words.data());
    messages[message].resize(1);
    messages[message][0][array].assign(bytes, bytes + words.size() * sizeof(Word));
  }

  msgpack::sbuffer packed() const {
    msgpack::sbuffer buffer;
    msgpack::packer packer(buffer);
    packer.pack_map(messages.size() + numbers.size() + !error.empty());
    for (const auto &[name, list] : messages) packer.pack(name).pack(list);
    for (const auto &[name, number] : numbers) packer.pack(name).pack(number);
    if (!error.empty()) packer.pack("error").pack(error);
    return buffer;
  }
};

// The two numbers of a Qm.n.
struct Format {
  int whole = 0, fraction = 0;

  static Format of(const Fields &frame, const std::string &field) {
    if (!frame.map("formats").has(field)) throw std::runtime_error("this program needs --fixed " + field + "=Qm.n");
    const auto bits = frame.map("formats").numbers(field);
    return {bits[0], bits[1]};
  }

  int64_t saturated(int64_t word) const {
    const int64_t top = int64_t{1} << (whole + fraction - 1);
    return std::clamp(word, -top, top - 1);
  }
};

// A value that has `from` fractional bits, with `to` of them: to the nearest step, and a tie to the even one.
inline int64_t rounded(int64_t value, int from, int to) {
  if (to >= from) return value * (int64_t{1} << (to - from));
  const int shift = from - to;
  return (value + (int64_t{1} << (shift - 1)) - 1 + (value >> shift & 1)) >> shift;
}

// Answer requests until told to stop. What `on_frame` or `on_work` throws ends the run, with its text.
inline int serve(const std::string &role, const std::function<void(const Fields &)> &on_frame,
                 const std::function<Answer(const Fields &)> &on_work) {
  const char *endpoint = std::getenv("STREAMRX_ENDPOINT");
  void *socket = zmq_socket(zmq_ctx_new(), ZMQ_REP);
  if (!endpoint || zmq_connect(socket, endpoint) != 0) {
    std::fputs("This program is an actor: start it with streamrx's --external.\n", stderr);
    return 2;
  }
  zmq_msg_t incoming;
  zmq_msg_init(&incoming);
  while (zmq_msg_recv(&incoming, socket, 0) >= 0) {
    const auto parsed = msgpack::unpack(static_cast<char *>(zmq_msg_data(&incoming)), zmq_msg_size(&incoming));
    const Fields request(parsed.get());
    const auto type = request.text("type");
    if (type == "stop") return 0;
    Answer answer;
    try {
      if (type == "start" && request.text("role") != role) throw std::runtime_error("this program is a " + role);
      if (type == "start") answer.numbers["version"] = 1;
      if (type == "frame") on_frame(request);
      if (type == "work") answer = on_work(request);
    } catch (const std::exception &error) {
      answer.error = error.what();
    }
    const auto buffer = answer.packed();
    zmq_send(socket, buffer.data(), buffer.size(), 0);
  }
  return 1;
}
