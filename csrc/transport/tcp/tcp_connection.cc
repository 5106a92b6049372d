#include "transport/tcp/tcp_connection.h"

#include <sys/epoll.h>

#include <array>

#include "transport/network.h"
#include "transport/socket.h"

namespace dafs::tcp {
namespace {

constexpr size_t kBytesPerPass = kMaxTransferBytes;
// Around payloads this large we read only a little ahead, so that they are not copied twice.
constexpr size_t kLargePayloadBytes = 32 * kKiB;
constexpr size_t kShortReadAheadBytes = 1 * kKiB;

}  // namespace

TcpConnection::TcpConnection(Network& network, Role role, Descriptor socket)
    : Connection(network, role, network.plainStaging()),
      socket_(std::move(socket)),
      watch_(network.reactor(), [this] { guard([this] { onReady(); }); }),
      scratch_(network.scratch()),
      connecting_(role == Role::kConnecting),
      input_(*this) {
  output_.pushCopy(FrameHeader::of(FrameKind::kHello, {kTransportVersion, 0, kTransportMagic}));
  watch_.set(socket_.get(), connecting_ ? EPOLLOUT : EPOLLIN);
}

void TcpConnection::send(ConstBytes message) {
  output_.pushCopy(FrameHeader::of(FrameKind::kMessage, message.size()), message);
  flushSoon();
}

void TcpConnection::flush() {
  if (connecting_) return;
  const SendQueue::Progress progress = output_.flush(socket_.get());
  if (isClosed()) return;
  if (progress == SendQueue::Progress::kMore) flushSoon();
  blocked_ = progress == SendQueue::Progress::kBlocked;
  watch_.set(socket_.get(), blocked_ ? EPOLLIN | EPOLLOUT : EPOLLIN);
  reactor().expectEvents();
}

std::optional<RemoteBuffer> TcpConnection::registerMemory(const std::shared_ptr<Memory>& memory) {
  while (!regions_.add(++lastKey_, {memory->bytes(), memory})) {
  }
  return RemoteBuffer{.key = lastKey_};
}

void TcpConnection::deregister(uint32_t key) {
  const std::shared_ptr<void> memory = regions_.resolve({.key = key}).holder;
  regions_.remove(key);
  if (memory == placingInto_ || output_.holds(memory.get())) {
    throw Failure(EFAULT, "memory was deregistered in the middle of a transfer");
  }
}

void TcpConnection::write(LocalBuffer from, const RemoteBuffer& to) {
  output_.pushHeld(FrameHeader::of(FrameKind::kWrite, to), {from.bytes, std::move(from.lease)});
  flushSoon();
}

void TcpConnection::read(LocalBuffer to, const RemoteBuffer& from, Done done) {
  reads_.push_back({std::move(to), std::move(done)});
  guard([&] { output_.pushCopy(FrameHeader::of(FrameKind::kReadRequest, from)); });
  flushSoon();
}

void TcpConnection::writePages(const std::shared_ptr<PageSource>& from, uint64_t position,
                               const RemoteBuffer& to, const Done& done) {
  output_.pushPages(from, position, to, done);
  flushSoon();
}

void TcpConnection::release() {
  watch_.cancel();
  // This also ends it for a forked child that has not yet called exec. It fails only if the
  // connection has ended already.
  shutdown(socket_.get(), SHUT_RDWR);
  socket_.reset();
  regions_.clear();
  placingInto_.reset();
  output_.clear();
  for (const PendingRead& read : std::exchange(reads_, {})) read.done(false);
}

void TcpConnection::onReady() {
  if (connecting_) return finishConnecting();
  if (blocked_) flushSoon();
  receive();
}

void TcpConnection::finishConnecting() {
  int error = 0;
  socklen_t size = sizeof error;
  if (getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &error, &size) < 0) error = errno;
  if (error != 0) throw Failure::of(error, "cannot connect");
  connecting_ = false;
  watch_.set(socket_.get(), EPOLLIN);
  reportEstablished();
}

void TcpConnection::receive() {
  reactor().expectEvents();
  for (size_t total = 0; total < kBytesPerPass && !isClosed();) {
    const Bytes target = input_.target();
    const Bytes ahead = expectsLargePayloads_ ? scratch_.first(kShortReadAheadBytes) : scratch_;
    std::array<iovec, 2> parts{{{target.data(), target.size()}, {ahead.data(), ahead.size()}}};
    msghdr message{};
    message.msg_iov = parts.data();
    message.msg_iovlen = parts.size();
    const ssize_t result = target.empty() ? recv(socket_.get(), ahead.data(), ahead.size(), 0)
                                          : recvmsg(socket_.get(), &message, 0);
    if (result < 0 && (errno == EAGAIN || errno == EINTR)) return;
    if (result <= 0) throw socketFailure(result == 0 ? 0 : errno);

    const auto received = static_cast<size_t>(result);
    const size_t placed = std::min(received, target.size());
    // A long run of other frames: the large payloads have ended.
    if (target.empty() && received == ahead.size()) expectsLargePayloads_ = false;
    if (placed > 0) input_.filled(placed);
    input_.consume(ahead.first(received - placed));
    if (received < target.size() + ahead.size()) return;
    total += received;
  }
}

void TcpConnection::onReadRequest(const RemoteBuffer& buffer) {
  output_.pushHeld(FrameHeader::of(FrameKind::kReadResponse, buffer.length),
                   regions_.resolve(buffer));
  flushSoon();
}

Bytes TcpConnection::onPayloadStart(const FrameHeader& header) {
  expectsLargePayloads_ = header.length() >= kLargePayloadBytes;
  if (header.kind() == FrameKind::kWrite) {
    HeldBytes target = regions_.resolve(header.buffer());
    placingInto_ = std::move(target.holder);
    return target.bytes;
  }
  if (reads_.empty() || reads_.front().to.bytes.size() != header.length()) {
    throw Failure(EPROTO, "the peer sent data that was not asked for");
  }
  return reads_.front().to.bytes;
}

void TcpConnection::onPayloadEnd(const FrameHeader& header) {
  if (header.kind() == FrameKind::kWrite) return placingInto_.reset();
  const PendingRead read = std::move(reads_.front());
  reads_.pop_front();
  read.done(true);
  // `done` may have broken the connection, and no more input may then be placed.
  if (isClosed()) throw socketFailure(0);
}

}  // namespace dafs::tcp
