#pragma once

#include <optional>
#include <unordered_set>
#include <vector>

#include "transport/reactor.h"
#include "transport/verbs/device_events.h"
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

// A thread's rdma_cm event channel, its completion queues and its subscriptions to device events.
//
// If the channel fails, every connection and listener on it ends, and the provider opens another
// channel when it next needs one. The usual cause is setuid(): the kernel takes commands on the
// channel only from the very credentials that opened it.
class ConnectionManager final : Poller {
 public:
  // The context of each id points at one. A connect request goes to the listener's.
  class Handler : dafs::Pinned {
   public:
    explicit Handler(std::shared_ptr<ConnectionManager> manager);
    virtual ~Handler();
    virtual void onEvent(const Event& event) = 0;
    // Called for each event of each device that this thread uses.
    virtual void onDeviceEvent(const DeviceEvent& event) = 0;
    virtual void onChannelFailure(const Failure& failure) = 0;

   protected:
    [[nodiscard]] ConnectionManager& manager() const { return *manager_; }

   private:
    std::shared_ptr<ConnectionManager> manager_;
  };

  explicit ConnectionManager(Reactor& reactor);
  ~ConnectionManager() override;

  [[nodiscard]] Owned<rdma_cm_id> createId(Handler* handler) const;
  std::shared_ptr<SharedQueue> queueOn(ibv_context* device);
  // Handlers hear the device's events for as long as one of them holds the result.
  std::shared_ptr<DeviceEvents> subscribeTo(ibv_context* device);

  // Tries a command on the channel. If the kernel refuses it, the channel fails.
  bool isUsable();
  // Stops using the channel. The handlers are told in the next pass, so any of them may call this.
  void fail(int error);

 private:
  void dispatchEvents();
  bool poll() override;
  bool arm() override { return !mustReport_; }
  void closeIfUnused();
  [[nodiscard]] std::vector<Handler*> handlers() const;

  Reactor& reactor_;
  Owned<rdma_event_channel> channel_;
  Reactor::Watch watch_;
  std::vector<std::weak_ptr<SharedQueue>> queues_;
  std::vector<std::weak_ptr<DeviceEvents>> subscriptions_;
  std::unordered_set<Handler*> handlers_;
  std::optional<Failure> failure_;
  bool mustReport_ = false;
};

}  // namespace dafs::verbs
