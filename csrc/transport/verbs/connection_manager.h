#pragma once

#include <vector>

#include "transport/reactor.h"
#include "transport/verbs/library.h"
#include "transport/verbs/shared_queue.h"

namespace dafs::verbs {

// The private data of a connect, accept or reject.
struct Greeting {
  uint32_t magic = 0;
  uint32_t version = 0;
  int32_t error = 0;             // in a reject: why
  uint32_t isForReferences = 0;  // in a connect

  static Greeting ours(int error = 0);
  [[nodiscard]] bool isOurs() const;
};

// A copy of an rdma_cm event, which has been acknowledged already.
struct Event {
  rdma_cm_event_type type{};
  int status = 0;
  rdma_cm_id* id = nullptr;
  Greeting greeting;
  uint8_t initiatorDepth = 0;  // of a connect request, already swapped to our view
};

// A thread's rdma_cm event channel and completion queues.
class ConnectionManager : Pinned {
 public:
  // The context of each id points at one. A connect request goes to the listener's.
  class Handler : Pinned {
   public:
    virtual ~Handler() = default;
    virtual void onEvent(const Event& event) = 0;
  };

  explicit ConnectionManager(Reactor& reactor);

  [[nodiscard]] Owned<rdma_cm_id> createId(Handler* handler) const;
  std::shared_ptr<SharedQueue> queueOn(ibv_context* device);

 private:
  void dispatchEvents();

  Reactor& reactor_;
  Owned<rdma_event_channel> channel_;
  Reactor::Watch watch_;
  std::vector<std::weak_ptr<SharedQueue>> queues_;
};

}  // namespace dafs::verbs
