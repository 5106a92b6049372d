#pragma once

#include <poll.h>

#include <deque>
#include <map>
#include <string>

#include "engine/engine.h"
#include "engine/file_calls.h"
#include "invariant.h"

namespace dafs::fuzz {

inline constexpr int kHangMs = 120'000;

inline std::string textOf(ConstBytes bytes) {
  return {static_cast<const char*>(static_cast<const void*>(bytes.data())), bytes.size()};
}

// Plain values, one after another.
template <typename... Plain>
std::string pack(const Plain&... values) {
  return (textOf(bytesOf(values)) + ...);
}

inline std::string counted(const std::string& text) {
  return pack(static_cast<uint32_t>(text.size())) + text;
}

struct Event : Completion {
  std::string payload;

  template <typename Plain>
  [[nodiscard]] Plain as() const {
    invariant(payload.size() >= sizeof(Plain), "a payload is whole");
    return load<Plain>(bytesOfText(payload).data());
  }
};

// Does for one thread's engine what JavaScript does: writes commands, polls, and sleeps.
class Host {
 public:
  Network& network() { return engine_.network(); }

  // Returns the command's tag. It starts at the next wait.
  uint32_t start(Command command, const std::string& payload = {}) {
    command.tag = ++lastTag_;
    command.payloadBytes = static_cast<uint32_t>(payload.size());
    const size_t bytes = sizeof command + roundUp(payload.size(), 8);
    const Bytes record = engine_.commandMemory()->bytes().subspan(commandBytes_, bytes);
    copyBytes(record.data(), bytesOfText(pack(command) + payload));
    commandBytes_ += bytes;
    return lastTag_;
  }

  uint32_t start(FileCall call, const std::string& arguments) {
    return start({.operation = Operation::kFileCall, .argument = static_cast<uint32_t>(call)},
                 arguments);
  }

  void submit() { engine_.submit(std::exchange(commandBytes_, 0)); }

  Event outcomeOf(uint32_t tag) {
    while (!outcomes_.contains(tag)) turn();
    return outcomes_.extract(tag).mapped();
  }

  Event successOf(uint32_t tag) {
    Event outcome = outcomeOf(tag);
    invariant(outcome.error == 0, std::generic_category().message(outcome.error).c_str());
    return outcome;
  }

  // The next thing that happens to any connection.
  Event nextEvent() {
    while (events_.empty()) turn();
    Event event = events_.front();
    events_.pop_front();
    return event;
  }

 private:
  void turn() {
    const int32_t result = engine_.poll(std::exchange(commandBytes_, 0), ++turns_ % 4 == 0);
    if (result == Engine::kAsleep) {
      pollfd watched{engine_.descriptor(), POLLIN, 0};
      invariant(poll(&watched, 1, kHangMs) != 0, "a sleeping engine is woken");
      engine_.noteReadable();
    }
    if (result <= 0) return;
    ConstBytes rest = engine_.completionMemory()->bytes().first(static_cast<size_t>(result));
    while (!rest.empty()) {
      const auto completion = load<Completion>(rest.data());
      Event event{completion, textOf(rest.subspan(sizeof completion, completion.payloadBytes))};
      if (completion.kind == CompletionKind::kDone) {
        invariant(outcomes_.emplace(completion.id, std::move(event)).second, "a command ends once");
      } else {
        events_.push_back(std::move(event));
      }
      rest = rest.subspan(sizeof completion + roundUp(completion.payloadBytes, 8));
    }
  }

  Engine engine_;
  size_t commandBytes_ = 0;
  uint32_t lastTag_ = 0;
  uint32_t turns_ = 0;
  std::map<uint32_t, Event> outcomes_;
  std::deque<Event> events_;
};

}  // namespace dafs::fuzz
