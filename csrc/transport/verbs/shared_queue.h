#pragma once

#include <unordered_map>

#include "transport/reactor.h"
#include "transport/verbs/library.h"

namespace dafs::verbs {

// Every work request's id says whose it is and what it is: a failed completion tells nothing else.
struct WorkId {
  uint32_t connection = 0;
  bool isReceive = false;
  uint16_t sequence = 0;  // of a send, write or read

  [[nodiscard]] uint64_t pack() const {
    return uint64_t{connection} << 32 | (isReceive ? 1U << 16 : 0U) | sequence;
  }
  static WorkId unpack(uint64_t id) {
    return {static_cast<uint32_t>(id >> 32), (id & 1U << 16) != 0, static_cast<uint16_t>(id)};
  }
};

// A verbs completion queue that several queue pairs share. It admits only as many as it has room
// for at their full depths, so it cannot overrun. If the queue or its channel fails, all of
// its members fail, and it admits no more.
class SharedQueue final : public Poller {
 public:
  class Member : dafs::Pinned {
   public:
    virtual ~Member() = default;
    virtual void onCompletion(WorkId id, const ibv_wc& completion) = 0;
    virtual void onQueueFailure(const Failure& failure) = 0;
  };

  static constexpr uint32_t kSendDepth = 128;

  SharedQueue(Reactor& reactor, ibv_context* device);
  ~SharedQueue() override;

  [[nodiscard]] ibv_cq* get() const { return queue_.get(); }
  [[nodiscard]] bool hasRoomOn(const ibv_context* device) const;
  void join(uint32_t connection, Member& member) { members_.emplace(connection, &member); }
  // Call after destroying the queue pair.
  void leave(uint32_t connection);
  void fail(const Failure& failure);

  bool poll() override;
  bool arm() override;

 private:
  void onEvent();

  Reactor& reactor_;
  Owned<ibv_comp_channel> channel_;
  Owned<ibv_cq> queue_;
  Reactor::Watch watch_;
  std::unordered_map<uint32_t, Member*> members_;
  size_t leaving_ = 0;  // former members whose completions may still take up room
  bool hasFailed_ = false;
};

}  // namespace dafs::verbs
