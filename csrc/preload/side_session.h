#pragma once

#include "preload/parts.h"
#include "preload/side_channel.h"

namespace dafs::preload {

// Reads and writes with passes that the mount has given. docs/protocol.md describes side sessions.
// The program's buffers cannot be registered, so data goes through memory of our own.
class SideSession : Pinned {
 public:
  // All three throw Failure, after which there is no telling what the server has done.
  explicit SideSession(const Errand& invitation);
  // These two give nothing if the server has refused any part.
  std::optional<size_t> read(const Errand& pass, uint64_t position, Parts into);
  std::optional<size_t> write(const Errand& pass, uint64_t position, Parts from);

  [[nodiscard]] const Errand& invitation() const { return invitation_; }

 private:
  template <typename Arguments>
  void sendDirect(size_t stream, Procedure procedure, Arguments arguments, size_t stagingOffset);

  Errand invitation_;
  std::shared_ptr<Memory> staging_;  // outlives the channel
  SideChannel channel_;
  RemoteBuffer offered_;
  size_t transferBytes_ = 0;
  size_t inlineBytes_ = 0;
};

}  // namespace dafs::preload
