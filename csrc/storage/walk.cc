#include "storage/walk.h"

#include <sys/syscall.h>

namespace dafs {
namespace {

constexpr int kLookOnly = O_PATH | O_NOFOLLOW | O_CLOEXEC;

// openat2(2), which older headers lack. Kernels before 5.12, and some sandboxes, refuse it.
int openCached(int directory, const char* path) {
  constexpr long kOpenAt2 = 437;
  constexpr uint64_t kNoMountPoints = 0x01;
  constexpr uint64_t kNoLinks = 0x04;
  constexpr uint64_t kCachedOnly = 0x20;
  const std::array<uint64_t, 3> how{kLookOnly, 0, kNoMountPoints | kNoLinks | kCachedOnly};
  const auto fd = static_cast<int>(syscall(kOpenAt2, directory, path, how.data(), sizeof how));
  if (fd < 0 && errno != ENOENT && errno != ENOTDIR && errno != ELOOP) errno = EAGAIN;
  return fd;
}

}  // namespace

Walk::Walk(const Location& location, WalkCache* cache) : location_(location), cache_(cache) {}

bool Walk::mayProceed(int wanted) {
  if (!isInHurry() || !location_.account) return true;
  // A server that lacks the capabilities to act as its callers refuses all their calls alike.
  return ActingAs::hasWorked() &&
         cache_->permissions.surelyAllows(*location_.account, wanted, descriptor(), status());
}

std::shared_ptr<DiskFile> Walk::adopt(Descriptor file, const Identity& identity, bool isWritable) {
  const DiskFile& base = *location_.base;
  const Locality locality =
      identity.device == base.identity().device ? base.locality() : localityOf(file.get());
  return std::make_shared<DiskFile>(std::move(file), identity, locality, isWritable, base.rootLane);
}

const FileStatus& Walk::status() {
  if (!status_) status_ = statusOf(descriptor(), generations());
  return *status_;
}

const std::string& Walk::nameAt(size_t depth) const {
  if (depth >= location_.names.size()) throw Failure(EINVAL, "no name");
  const std::string& name = location_.names[depth];
  if (name.empty() || name == "." || name == ".." || name.find('\0') != std::string::npos) {
    throw Failure(EINVAL, "not a name");
  }
  return name;
}

// Only a walk in a hurry may take several names at once: its call follows no link among them.
int Walk::leapTo(size_t depth) {
  std::string path = nameAt(depth_);
  for (size_t index = depth_ + 1; index < depth; index++) path.append("/").append(nameAt(index));
  Descriptor next(isInHurry() ? openCached(descriptor(), path.c_str())
                              : openat(descriptor(), path.c_str(), kLookOnly));
  if (!next) return errno;
  std::optional<FileStatus> status;
  if (depth == location_.anchorDepth) {
    status = statusOf(next.get(), generations());
    if (status->identity != location_.anchor) return ESTALE;
  }
  reached_ = std::move(next);
  status_ = status;
  depth_ = depth;
  return 0;
}

int Walk::tryStep() {
  if (depth_ >= location_.anchorDepth && !mayProceed(X_OK)) return EAGAIN;
  const int error = leapTo(depth_ + 1);
  return depth_ < location_.anchorDepth && (error == ENOENT || error == ENOTDIR) ? ESTALE : error;
}

void Walk::stepTo(size_t depth) {
  for (const size_t stop : {std::min(location_.anchorDepth, depth), depth}) {
    // Past the anchor, an account needs the permission to search each directory.
    const bool mayLeap = isInHurry() && (!location_.account || stop <= location_.anchorDepth);
    // After a failure, single steps find out how far the path goes.
    if (mayLeap && stop > depth_ + 1 && leapTo(stop) == EAGAIN) throw Failure(EAGAIN, "openat2");
    while (depth_ < stop) {
      if (const int error = tryStep()) throw Failure(error, "openat");
    }
  }
}

void Walk::stepToAnchor() {
  if (location_.anchorDepth == 0) return;
  const ActingAs server(nullptr);
  stepTo(location_.anchorDepth);
}

const char* Walk::stepToParent() {
  const std::string& name = nameAt(location_.names.size() - 1);
  stepTo(location_.names.size() - 1);
  return name.c_str();
}

void Walk::describe(PathResult& result) {
  try {
    if (!result.status) result.status = status();
  } catch (const Failure& failure) {
    if (result.error == 0) result.error = failure.error();
  }
  result.depth = result.file ? location_.names.size() : depth_;
}

}  // namespace dafs
