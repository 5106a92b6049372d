#include "transport/tcp/send_queue.h"

#include <sys/sendfile.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>

#include "transport/socket.h"

namespace dafs::tcp {
namespace {

constexpr size_t kBytesPerFlush = kMaxTransferBytes + kMaxMessageBytes;
constexpr size_t kPiecesPerCall = 128;
constexpr size_t kMaxPieces = 65536;
constexpr Duration kCacheCheckLasts = std::chrono::milliseconds(5);

}  // namespace

void SendQueue::append(ConstBytes bytes) {
  if (copies_.size() - copiesSent_ > kMaxBacklogBytes || pieces_.size() > kMaxPieces) {
    throw Failure(ENOBUFS, "the peer keeps asking but does not read the answers");
  }
  copies_.insert(copies_.end(), bytes.begin(), bytes.end());
  if (pieces_.empty() || pieces_.back().held.holder) pieces_.push_back({0, {}});
  pieces_.back().length += bytes.size();
}

void SendQueue::pushCopy(const FrameHeader& header, ConstBytes payload) {
  append(bytesOf(header));
  append(payload);
}

void SendQueue::pushHeld(const FrameHeader& header, HeldBytes payload) {
  append(bytesOf(header));
  if (!payload.bytes.empty()) pieces_.push_back({payload.bytes.size(), std::move(payload)});
}

void SendQueue::pushPages(std::shared_ptr<PageSource> source, uint64_t position,
                          const RemoteBuffer& to, Connection::Done done) {
  pages_.push_back({std::move(source), position, to, std::move(done), 0, true, Instant{}});
}

SendQueue::Progress SendQueue::flush(int socket) {
  for (size_t total = 0; !pieces_.empty() || !pages_.empty();) {
    if (total >= kBytesPerFlush) return Progress::kMore;
    const bool pagesNext = pieces_.empty() || (!pages_.empty() && pages_.front().sentBytes > 0);
    const ssize_t sent = pagesNext ? sendPages(socket) : sendPieces(socket);
    if (sent >= 0) {
      total += static_cast<size_t>(sent);
    } else if (errno == EAGAIN) {
      return Progress::kBlocked;
    } else if (errno != EINTR) {
      throw socketFailure(errno);
    }
  }
  return Progress::kDrained;
}

bool SendQueue::holds(const void* holder) const {
  return std::any_of(pieces_.begin(), pieces_.end(),
                     [&](const Piece& piece) { return piece.held.holder.get() == holder; });
}

void SendQueue::clear() {
  pieces_.clear();
  copies_ = {};
  copiesSent_ = 0;
  while (!pages_.empty()) finishPages(false);
}

ssize_t SendQueue::sendPieces(int socket) {
  std::array<iovec, kPiecesPerCall> parts;  // NOLINT(cppcoreguidelines-pro-type-member-init)
  msghdr message{};
  message.msg_iov = parts.data();
  std::byte* nextCopy = copies_.data() + copiesSent_;
  size_t total = 0;
  for (const Piece& piece : pieces_) {
    if (message.msg_iovlen == parts.size() || total >= kBytesPerFlush) break;
    std::byte* start = piece.held.holder ? piece.held.bytes.last(piece.length).data()
                                         : std::exchange(nextCopy, nextCopy + piece.length);
    parts[message.msg_iovlen++] = {start, piece.length};
    total += piece.length;
  }
  const ssize_t sent = sendmsg(socket, &message, MSG_NOSIGNAL);
  if (sent > 0) dropSent(static_cast<size_t>(sent));
  return sent;
}

void SendQueue::dropSent(size_t bytes) {
  while (bytes > 0) {
    Piece& piece = pieces_.front();
    const size_t used = std::min(bytes, piece.length);
    if (!piece.held.holder) copiesSent_ += used;
    bytes -= used;
    piece.length -= used;
    if (piece.length == 0) pieces_.pop_front();
  }
  if (copiesSent_ * 2 >= copies_.size()) {
    copies_.erase(copies_.begin(), copies_.begin() + static_cast<ptrdiff_t>(copiesSent_));
    copiesSent_ = 0;
  }
}

ssize_t SendQueue::sendPages(int socket) {
  Pages& pages = pages_.front();
  // sendfile waits for the disk if it must, and a slow peer can keep us here for any time.
  const Instant now = Clock::now();
  if (pages.whole && now - pages.checkedAt > kCacheCheckLasts) {
    pages.whole = pages.source->isCached(pages.position, pages.to.length);
    pages.checkedAt = now;
  }
  if (!pages.whole && pages.sentBytes == 0) {
    finishPages(false);
    return 0;
  }
  const ssize_t sent = sendPagesPart(socket, pages);
  if (sent > 0) pages.sentBytes += static_cast<size_t>(sent);
  if (pages.sentBytes == sizeof(FrameHeader) + pages.to.length) finishPages(pages.whole);
  return sent;
}

ssize_t SendQueue::sendPagesPart(int socket, Pages& pages) {
  const FrameHeader header = FrameHeader::of(FrameKind::kWrite, pages.to);
  if (pages.sentBytes < sizeof header) {
    const ConstBytes rest = bytesOf(header).subspan(pages.sentBytes);
    return ::send(socket, rest.data(), rest.size(), MSG_NOSIGNAL | MSG_MORE);
  }
  const size_t done = pages.sentBytes - sizeof header;
  const size_t left = pages.to.length - done;
  if (pages.whole) {
    auto position = static_cast<off_t>(pages.position + done);
    const ssize_t sent = sendfile(socket, pages.source->descriptor(), &position, left);
    if (sent > 0 || (sent < 0 && (errno == EAGAIN || errno == EINTR))) return sent;
    pages.whole = false;
  }
  // The file shrank or failed, but the header promised these bytes. The read is then done again.
  static constexpr std::array<std::byte, 4 * kKiB> kZeros{};
  return ::send(socket, kZeros.data(), std::min(left, kZeros.size()), MSG_NOSIGNAL);
}

void SendQueue::finishPages(bool whole) {
  const Connection::Done done = std::move(pages_.front().done);
  pages_.pop_front();
  done(whole);
}

}  // namespace dafs::tcp
