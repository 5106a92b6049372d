#pragma once

#include <string>
#include <vector>

#include "storage/disk_file.h"
#include "storage/permission_check.h"

// Finding things under a directory. No symbolic link is followed and '..' is no name, so no path
// leads out.
namespace dafs {

// Names under `base`. The first `anchorDepth` of them are where a file handle's object was last
// seen: unless they lead to `anchor`, the result is ESTALE. As with a descriptor, the way to the
// anchor needs no permission; all that follows is done as `account`, if there is one.
struct Location {
  std::shared_ptr<DiskFile> base;
  std::vector<std::string> names;
  size_t anchorDepth = 0;
  Identity anchor;
  std::shared_ptr<const Account> account;
};

struct PathResult {
  int error = 0;
  size_t depth = 0;  // how many names were found
  // Of the last thing found, also after an error.
  std::optional<FileStatus> status;
  std::string data;  // each call says what
  std::shared_ptr<DiskFile> file;

  template <typename Plain>
  void add(const Plain& value) {
    data.append(static_cast<const char*>(static_cast<const void*>(&value)), sizeof value);
  }
};

// What the polling thread remembers from one walk to the next.
struct WalkCache {
  GenerationCache generations;
  PermissionCheck permissions;
};

// Steps through a location's names, holding what it has reached by a descriptor that opens nothing.
class Walk {
 public:
  // With a cache, the walk is non-blocking and runs on the polling thread. It fails with EAGAIN
  // rather than wait for a disk, or take on the account's credentials.
  explicit Walk(const Location& location, WalkCache* cache = nullptr);

  [[nodiscard]] int descriptor() const {
    return reached_ ? reached_.get() : location_.base->descriptor();
  }
  // A path that leads to what has been reached, even if that is a link, and no further.
  [[nodiscard]] std::string self() const { return "/proc/self/fd/" + std::to_string(descriptor()); }
  [[nodiscard]] size_t depth() const { return depth_; }
  [[nodiscard]] bool isInHurry() const { return cache_ != nullptr; }
  // Asked for once at each depth.
  const FileStatus& status();

  // False if the walk is non-blocking and cannot tell that its account has R_OK or X_OK on what has
  // been reached. Any other walk has the account's credentials, so the kernel checks its calls.
  bool mayProceed(int wanted);
  // Makes a DiskFile of a descriptor that was opened on this walk.
  std::shared_ptr<DiskFile> adopt(Descriptor file, const Identity& identity, bool isWritable);

  // Returns an errno value, or zero.
  int tryStep();
  // These throw Failure.
  void stepToAnchor();
  void stepToEnd() { stepTo(location_.names.size()); }
  // Stops in the directory of the last name, and returns that name.
  const char* stepToParent();

  // Call this as soon as the change has been made. Any later failure gives kInDoubt.
  void noteChanged() { hasChanged_ = true; }

  // Runs `action`, and describes where the walk has got to, whether or not it failed.
  template <typename Action>
  PathResult run(Action action) {
    PathResult result;
    try {
      stepToAnchor();
      const ActingAs caller(isInHurry() ? nullptr : location_.account.get());
      action(result);
    } catch (const Failure& failure) {
      result.error = failure.error();
    }
    describe(result);
    if (hasChanged_ && result.error != 0) {
      result.error = kInDoubt;
      result.file = nullptr;
    }
    return result;
  }

 private:
  void stepTo(size_t depth);
  int leapTo(size_t depth);
  [[nodiscard]] const std::string& nameAt(size_t depth) const;
  [[nodiscard]] GenerationCache* generations() const {
    return isInHurry() ? &cache_->generations : nullptr;
  }
  void describe(PathResult& result);

  const Location& location_;
  WalkCache* cache_;
  Descriptor reached_;
  std::optional<FileStatus> status_;
  size_t depth_ = 0;
  bool hasChanged_ = false;
};

}  // namespace dafs
