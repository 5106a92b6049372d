#pragma once

#include <functional>

#include "transport/socket.h"

namespace dafs {

// Accepts connections on a bound socket.
//
// A connection that accept() fails to take keeps the socket ready. So that the thread does not
// spin, the listener closes that connection, or pauses while the system is short of resources, or
// ends if the socket itself has failed. It reports each of these to the network.
class SocketListener : public Listener {
 public:
  using Accepted = std::function<void(Descriptor)>;

  SocketListener(Network& network, uint32_t id, Descriptor socket, Accepted accepted);

  [[nodiscard]] uint16_t port() const override;

 private:
  void acceptWaiting();
  void onAcceptError(int error);
  bool closeOneWaiting();
  void pause();
  void resume();
  void endOnFailure(void (SocketListener::*step)());

  Network& network_;
  uint32_t id_;
  Descriptor socket_;
  Descriptor spare_;  // given up to turn a caller away when descriptors have run out
  Descriptor timer_;  // ends a pause
  Accepted accepted_;
  Reactor::Watch watch_;
  Reactor::Watch timerWatch_;
};

}  // namespace dafs
