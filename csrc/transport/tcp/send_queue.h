#pragma once

#include <deque>
#include <vector>

#include "base/clock.h"
#include "transport/provider.h"
#include "transport/tcp/frame.h"

namespace dafs::tcp {

// Frames on their way into a non-blocking socket. Small ones leave together in one system call;
// payloads are sent from where they lie.
class SendQueue {
 public:
  enum class Progress {
    kDrained,
    kBlocked,  // the socket is full
    kMore,     // this call's share is used up
  };

  void pushCopy(const FrameHeader& header, ConstBytes payload = {});
  void pushHeld(const FrameHeader& header, HeldBytes payload);
  // Sends cached pages of a file, when no other frame waits: nothing queued depends on them, as
  // the reply follows `done`. Pages that have left the cache by then are never waited for.
  void pushPages(std::shared_ptr<PageSource> source, uint64_t position, const RemoteBuffer& to,
                 Connection::Done done);

  Progress flush(int socket);
  [[nodiscard]] bool holds(const void* holder) const;
  void clear();

 private:
  // Bytes to send: `held` if it has a holder, otherwise the next `length` of copies_.
  struct Piece {
    size_t length = 0;
    HeldBytes held;
  };
  struct Pages {
    std::shared_ptr<PageSource> source;
    uint64_t position;
    RemoteBuffer to;
    Connection::Done done;
    size_t sentBytes = 0;  // of the frame, header included
    bool whole = true;
    Instant checkedAt;
  };

  void append(ConstBytes bytes);
  ssize_t sendPieces(int socket);
  void dropSent(size_t bytes);
  ssize_t sendPages(int socket);
  static ssize_t sendPagesPart(int socket, Pages& pages);
  void finishPages(bool whole);

  std::vector<std::byte> copies_;
  size_t copiesSent_ = 0;
  std::deque<Piece> pieces_;
  std::deque<Pages> pages_;
};

}  // namespace dafs::tcp
