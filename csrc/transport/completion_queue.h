#pragma once

#include <deque>
#include <memory>
#include <vector>

#include "base/mapping.h"

namespace dafs {

// lib/transport/records.ts has the same numbers and layout.
enum class CompletionKind : uint32_t {
  kMessage = 1,      // id: connection. The payload is the message.
  kDone = 2,         // id: the tag of a command
  kEstablished = 3,  // id: connection
  kAccepted = 4,  // id: connection; value: listener; flags and payload: a Peer's user and details
  kClosed = 5,    // id: connection or listener. The payload says why.
  kRefused = 6,   // id: a listener that could not take a connection. The payload says why.
  kDeviceEvent = 7,  // id: listener. The payload describes the event; error is set if it is bad.
};

inline constexpr uint32_t kEndOfFile = 1;  // in the flags of a read
inline constexpr uint32_t kUnknownUser = UINT32_MAX;

struct Completion {
  CompletionKind kind = CompletionKind::kDone;
  uint32_t id = 0;
  int32_t error = 0;
  uint32_t payloadBytes = 0;
  uint32_t value = 0;
  uint32_t flags = 0;
  uint32_t checksum = 0;
  uint32_t unused = 0;
};
static_assert(sizeof(Completion) == 32);

// The one queue through which every connection and file operation reports. JavaScript reads it in
// place: each record is a Completion and its payload, padded to 8 bytes.
class CompletionQueue : Pinned {
 public:
  CompletionQueue();

  [[nodiscard]] const std::shared_ptr<Mapping>& memory() const { return memory_; }
  [[nodiscard]] bool empty() const { return usedBytes_ == 0; }
  // Changes each time the reader has dealt with a batch.
  [[nodiscard]] uint64_t batch() const { return batch_; }

  // The payload may come in two parts.
  void push(Completion completion, ConstBytes payload = {}, ConstBytes rest = {});
  // Hands the reader everything so far, and returns its length in bytes.
  size_t publish();
  // Takes back what was published.
  void recycle();

 private:
  std::shared_ptr<Mapping> memory_;
  size_t usedBytes_ = 0;
  size_t publishedBytes_ = 0;
  uint64_t batch_ = 0;
  // Records that did not fit. Receive depths and staging quotas bound them.
  std::deque<std::vector<std::byte>> overflow_;
};

}  // namespace dafs
