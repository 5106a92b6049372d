#pragma once

#include <sys/socket.h>

#include "transport/provider.h"

namespace dafs {

// Not SOMAXCONN, which is 128 in the old headers that the prebuilds are made with.
inline constexpr int kListenBacklog = 4096;

class SocketAddress {
 public:
  static SocketAddress internet(const Endpoint& endpoint);
  static SocketAddress local(const std::string& path);
  static SocketAddress from(const sockaddr_storage& storage);
  static SocketAddress ownOf(int socket);
  static SocketAddress peerOf(int socket);

  [[nodiscard]] int family() const { return storage_.ss_family; }
  [[nodiscard]] socklen_t size() const { return size_; }
  [[nodiscard]] uint16_t port() const;
  // The 4 or 16 bytes of an internet host.
  [[nodiscard]] ConstBytes host() const;
  [[nodiscard]] std::string hostText() const;
  // 127.0.0.0/8, also when it is mapped into IPv6, or ::1.
  [[nodiscard]] bool isLoopback() const;
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-reinterpret-cast): as the socket interface demands
  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage_); }

 private:
  static SocketAddress of(ConstBytes bytes);

  sockaddr_storage storage_{};
  socklen_t size_ = sizeof storage_;
};

// A non-blocking socket that children do not inherit.
Descriptor openSocket(int family, int type);

// The failure for a socket that broke with `error`, or that the peer closed if that is zero.
Failure socketFailure(int error);

}  // namespace dafs
