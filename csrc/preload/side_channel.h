#pragma once

#include "preload/layouts.h"
#include "transport/network.h"
#include "transport/spin_policy.h"

namespace dafs::preload {

// One connection to the server, for a thread that waits for each answer. Whatever throws Failure
// leaves it of no more use.
class SideChannel : Pinned {
 public:
  static constexpr size_t kStreams = 8;

  struct Reply {
    bool hasCome = false;
    uint32_t status = 0;
    std::array<std::byte, sizeof(JoinSideResult)> result{};  // the longest
  };

  SideChannel(TransportKind transport, const Endpoint& server);
  ~SideChannel() { network_.shutDown(); }

  // How many requests may be in flight, on the streams from 0 up.
  [[nodiscard]] size_t credits() const { return credits_; }
  RemoteBuffer offer(const std::shared_ptr<Memory>& memory);

  // Where the arguments of the next request go.
  Bytes arguments() { return Bytes(message_).subspan(sizeof(RequestHeader)); }
  void send(size_t stream, Procedure procedure, size_t argumentBytes);
  const Reply& await(size_t stream);

 private:
  Connection& connection();
  template <typename Condition>
  void runUntil(Condition isMet);
  void sleep(Instant deadline);
  void takeCompletions();
  void takeReply(ConstBytes message);

  Reactor reactor_;
  CompletionQueue completions_;
  Network network_{reactor_, completions_};
  SpinPolicy spin_;
  uint32_t id_ = 0;
  bool isEstablished_ = false;
  size_t credits_ = 1;
  size_t receives_ = 1;
  std::array<uint16_t, kStreams> sequences_{};
  std::array<Reply, kStreams> replies_{};
  std::array<std::byte, kMaxMessageBytes> message_{};
};

}  // namespace dafs::preload
