#pragma once

#include <memory>
#include <string>

#include "fuse/records.h"
#include "transport/network.h"

namespace dafs::fuse {

struct MountOptions {
  std::string path;
  std::string options;  // as for `mount -o`
  uint32_t maxWriteBytes = 0;
  bool checksAccessLists = false;
};

// The kernel's end of one mount. Its requests arrive in the completion queue as messages of a
// connection with this id, each a Request and its data, and its end as that connection's end.
class Session : Pinned {
 public:
  virtual ~Session() = default;
  [[nodiscard]] virtual uint32_t id() const = 0;

  // Gives a negative errno if the kernel does not take it. Else 0, or how much of a listing fitted.
  virtual int answer(uint32_t request, Answer kind, uint64_t value, ConstBytes bytes) = 0;
  virtual void dropAttributes(uint64_t node) = 0;
  // Also writes back what was changed through mappings. It waits for answers, so it must be called
  // on another thread.
  virtual void dropPages(uint64_t node) = 0;
  // Likewise for another thread.
  virtual void dropName(uint64_t directory, const std::string& name) = 0;
  // Takes no more requests. The connection breaks when the last holder lets go.
  virtual void stop() = 0;
};

// Loads libfuse. Throws Failure, naming the cause.
std::shared_ptr<Session> mount(Network& network, const MountOptions& options);

}  // namespace dafs::fuse
