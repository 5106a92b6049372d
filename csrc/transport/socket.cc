#include "transport/socket.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <netinet/in.h>
#include <sys/un.h>

#include <array>

namespace dafs {

SocketAddress SocketAddress::internet(const Endpoint& endpoint) {
  // getaddrinfo calls malloc, which the preloaded library must not. Only a zone needs it.
  sockaddr_in four{
      .sin_family = AF_INET, .sin_port = htons(endpoint.port), .sin_addr = {}, .sin_zero = {}};
  sockaddr_in6 six{};
  six.sin6_family = AF_INET6;
  six.sin6_port = four.sin_port;
  if (inet_pton(AF_INET, endpoint.address.c_str(), &four.sin_addr) == 1) return of(bytesOf(four));
  if (inet_pton(AF_INET6, endpoint.address.c_str(), &six.sin6_addr) == 1) return of(bytesOf(six));
  addrinfo hints{};
  hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  const std::string port = std::to_string(endpoint.port);
  if (getaddrinfo(endpoint.address.c_str(), port.c_str(), &hints, &found) != 0) {
    throw Failure(EINVAL, "not a numeric IP address");
  }
  const SocketAddress address = of(std::as_bytes(std::span(
      static_cast<const char*>(static_cast<const void*>(found->ai_addr)), found->ai_addrlen)));
  freeaddrinfo(found);
  return address;
}

SocketAddress SocketAddress::of(ConstBytes bytes) {
  SocketAddress address;
  std::memcpy(&address.storage_, bytes.data(), bytes.size());
  address.size_ = static_cast<socklen_t>(bytes.size());
  return address;
}

SocketAddress SocketAddress::local(const std::string& path) {
  sockaddr_un name{.sun_family = AF_UNIX, .sun_path = {}};
  if (path.size() >= sizeof name.sun_path) {
    throw Failure(ENAMETOOLONG, "a socket path may have at most " +
                                    std::to_string(sizeof name.sun_path - 1) + " bytes");
  }
  path.copy(static_cast<char*>(name.sun_path), path.size());
  if (path.starts_with('@')) name.sun_path[0] = '\0';
  return of(bytesOf(name).first(offsetof(sockaddr_un, sun_path) + path.size()));
}

SocketAddress SocketAddress::from(const sockaddr_storage& storage) {
  SocketAddress address;
  address.storage_ = storage;
  return address;
}

SocketAddress SocketAddress::ownOf(int socket) {
  SocketAddress address;
  check(getsockname(socket, address.get(), &address.size_), "cannot name a socket");
  return address;
}

SocketAddress SocketAddress::peerOf(int socket) {
  SocketAddress address;
  check(getpeername(socket, address.get(), &address.size_), "cannot name a peer");
  return address;
}

uint16_t SocketAddress::port() const {
  if (family() != AF_INET && family() != AF_INET6) return 0;
  static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));
  return ntohs(load<sockaddr_in>(bytesOf(storage_).data()).sin_port);
}

ConstBytes SocketAddress::host() const {
  return family() == AF_INET
             ? bytesOf(storage_).subspan(offsetof(sockaddr_in, sin_addr), sizeof(in_addr))
             : bytesOf(storage_).subspan(offsetof(sockaddr_in6, sin6_addr), sizeof(in6_addr));
}

std::string SocketAddress::hostText() const {
  std::array<char, INET6_ADDRSTRLEN> text{};
  // It fails only for a family without hosts, and the text then stays empty.
  inet_ntop(family(), host().data(), text.data(), text.size());
  return text.data();
}

bool SocketAddress::isLoopback() const {
  constexpr std::byte kLoopbackNetwork{IN_LOOPBACKNET};
  if (family() == AF_INET) return host()[0] == kLoopbackNetwork;
  if (family() != AF_INET6) return false;
  const auto six = load<in6_addr>(host().data());
  return IN6_IS_ADDR_LOOPBACK(&six) ||
         (IN6_IS_ADDR_V4MAPPED(&six) && host()[12] == kLoopbackNetwork);
}

Descriptor openSocket(int family, int type) {
  return Descriptor(
      check(socket(family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), "cannot create a socket"));
}

Failure socketFailure(int error) {
  if (error == 0 || error == EPIPE || error == ECONNRESET) {
    return {ECONNRESET, "the peer closed the connection"};
  }
  return Failure::of(error, "the connection broke");
}

}  // namespace dafs
