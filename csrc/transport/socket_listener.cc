#include "transport/socket_listener.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>

#include "transport/network.h"

namespace dafs {
namespace {

// The server closes surplus connections only between passes. A larger number would let a burst of
// callers take the descriptors that it keeps for its clients' files.
constexpr int kAcceptsPerPass = 8;
constexpr itimerspec kAcceptPause{{0, 0}, {0, 100'000'000}};

// Empty if there is none to be had. The listener then pauses instead of using it.
Descriptor spareDescriptor() { return Descriptor(eventfd(0, EFD_CLOEXEC)); }

}  // namespace

SocketListener::SocketListener(Network& network, uint32_t id, Descriptor socket, Accepted accepted)
    : network_(network),
      id_(id),
      socket_(std::move(socket)),
      spare_(spareDescriptor()),
      timer_(check(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK), "cannot listen")),
      accepted_(std::move(accepted)),
      watch_(network.reactor(), [this] { endOnFailure(&SocketListener::acceptWaiting); }),
      timerWatch_(network.reactor(), [this] { endOnFailure(&SocketListener::resume); }) {
  check(listen(socket_.get(), kListenBacklog), "cannot listen");
  watch_.set(socket_.get(), EPOLLIN);
  timerWatch_.set(timer_.get(), EPOLLIN);
}

uint16_t SocketListener::port() const { return SocketAddress::ownOf(socket_.get()).port(); }

void SocketListener::endOnFailure(void (SocketListener::*step)()) {
  try {
    (this->*step)();
  } catch (const Failure& failure) {
    watch_.cancel();
    timerWatch_.cancel();
    network_.endListener(id_, failure);
  }
}

void SocketListener::acceptWaiting() {
  for (int count = 0; count < kAcceptsPerPass; count++) {
    Descriptor socket(accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket) return onAcceptError(errno);
    try {
      accepted_(std::move(socket));
    } catch (const Failure& failure) {
      // The caller sees its connection closed. ENOTCONN means that it had hung up already.
      if (failure.error() != ENOTCONN) network_.reportRefusal(id_, failure);
    }
  }
}

void SocketListener::onAcceptError(int error) {
  if (meansTryAgain(error) || error == ECONNABORTED) return;
  const auto failure = [error] { return Failure::of(error, "cannot accept a connection"); };
  if (error == EBADF || error == EINVAL || error == ENOTSOCK) throw failure();
  if (error != EMFILE && error != ENFILE) {
    pause();
  } else if (!closeOneWaiting()) {
    // accept() needs a free descriptor even to find that nobody is waiting.
    if (errno == EAGAIN) return;
    pause();
  }
  network_.reportRefusal(id_, failure());
}

// Leaves accept()'s error in errno if it returns false.
bool SocketListener::closeOneWaiting() {
  spare_.reset();
  Descriptor caller(accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC));
  const int error = caller ? 0 : errno;
  caller.reset();
  spare_ = spareDescriptor();
  errno = error;
  return error == 0;
}

void SocketListener::pause() {
  check(timerfd_settime(timer_.get(), 0, &kAcceptPause, nullptr), "cannot set a timer");
  watch_.cancel();
}

void SocketListener::resume() {
  uint64_t expirations = 0;
  if (read(timer_.get(), &expirations, sizeof expirations) < 0 && !meansTryAgain(errno)) {
    check(-1, "cannot read a timer");
  }
  if (!spare_) spare_ = spareDescriptor();
  watch_.set(socket_.get(), EPOLLIN);
}

}  // namespace dafs
