#pragma once

#include <functional>
#include <vector>

#include "transport/reactor.h"
#include "transport/verbs/library.h"

namespace dafs::verbs {

// A copy of a device's asynchronous event, which has been acknowledged already. The object that it
// names may have been destroyed since, so `object` is only for comparing.
struct DeviceEvent {
  ibv_event_type type{};
  const ibv_context* device = nullptr;
  const void* object = nullptr;  // the queue pair or completion queue, if it concerns one
  int port = 0;                  // the port, if it concerns one

  // Such as "port 1 of the RDMA device mlx5_0 is down".
  [[nodiscard]] std::string describe() const;
};

// Delivers a device's asynchronous events to one thread.
//
// librdmacm opens each device once for the whole process, and the kernel gives each event to only
// one reader. So the thread that reads an event acknowledges it and posts a copy to every thread.
// Destroy this object before the last rdma_cm id on the device, which may close the device.
class DeviceEvents : Pinned {
 public:
  using Deliver = std::function<void(const DeviceEvent&)>;

  DeviceEvents(Reactor& reactor, ibv_context* device, Deliver deliver);
  ~DeviceEvents();

  [[nodiscard]] const ibv_context* device() const { return device_; }

 private:
  // Returns false if the descriptor has failed. The caller holds the lock on the subscribers.
  [[nodiscard]] bool fetchForAll() const;
  void onDeviceReady();
  void onDoorbell();
  void end(Reactor::Watch& failed);

  ibv_context* device_;
  Deliver deliver_;
  Descriptor doorbell_;
  std::vector<DeviceEvent> mailbox_;  // guarded by the lock on the subscribers
  Reactor::Watch deviceWatch_;
  Reactor::Watch doorbellWatch_;
};

}  // namespace dafs::verbs
