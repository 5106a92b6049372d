#include "storage/file_status.h"

#include <sys/sysmacros.h>

#include <array>
#include <ctime>
#include <optional>
#include <span>

#include "base/bytes.h"
#include "base/failure.h"

namespace dafs {
namespace {

constexpr size_t kCachedGenerations = 16384;
constexpr time_t kSettledSeconds = 2;

struct KernelHandle {
  int type = 0;
  uint64_t hash = 0;
};

// Empty if the file system, the kernel or a sandbox gives no such handles. A temporary failure
// throws instead, because the same file must never have two identities.
std::optional<KernelHandle> kernelHandleOf(int fd, int flags) {
  alignas(file_handle) std::array<unsigned char, sizeof(file_handle) + MAX_HANDLE_SZ> room{};
  auto* handle = static_cast<file_handle*>(static_cast<void*>(room.data()));
  handle->handle_bytes = MAX_HANDLE_SZ;
  int mount = 0;
  if (name_to_handle_at(fd, "", handle, &mount, AT_EMPTY_PATH | flags) < 0) {
    for (const int lasting : {ENOTSUP, ENOSYS, EPERM, EINVAL, EOVERFLOW}) {
      if (errno == lasting) return std::nullopt;
    }
    check(-1, "name_to_handle_at");
  }
  uint64_t hash = 0xcbf29ce484222325;  // FNV-1a
  for (const unsigned char byte :
       std::span(room).subspan(sizeof(file_handle), handle->handle_bytes)) {
    hash = (hash ^ byte) * 0x100000001b3;
  }
  return KernelHandle{handle->handle_type, hash};
}

// Copy-up gives a file on overlayfs a new birth time. Since Linux 6.6, AT_HANDLE_FID gives a handle
// that stays the same. Other file systems answer that flag with a generation that may always be
// zero, so their birth times are the better choice.
std::optional<KernelHandle> overlayHandleOf(int fd) {
  constexpr int kHandleFid = 0x200;
  constexpr int kOverlayHandleType = 0xf8;
  const std::optional<KernelHandle> handle = kernelHandleOf(fd, kHandleFid);
  return handle && handle->type == kOverlayHandleType ? handle : std::nullopt;
}

// The kernel's own handle holds the inode's generation. Birth times are too coarse to tell two
// quickly made files apart, and serve only where there is no such handle.
uint64_t askGeneration(int fd, const struct statx& attributes) {
  std::optional<KernelHandle> handle = kernelHandleOf(fd, 0);
  if (!handle) handle = overlayHandleOf(fd);
  if (handle) return handle->hash;
  return (attributes.stx_mask & STATX_BTIME) != 0 ? nanosecondsOf(attributes.stx_btime) : 0;
}

}  // namespace

uint64_t nanosecondsOf(const statx_timestamp& time) {
  return static_cast<uint64_t>(time.tv_sec) * 1'000'000'000 + time.tv_nsec;
}

bool isWellInThePast(const statx_timestamp& time) {
  return time.tv_sec + kSettledSeconds < std::time(nullptr);
}

// Once a birth time lies well in the past, no later file with that inode number can have it.
uint64_t GenerationCache::generationOf(int fd, const FileStatus& status) {
  const auto& [identity, attributes] = status;
  if ((attributes.stx_mask & STATX_BTIME) == 0) return askGeneration(fd, attributes);
  entries_.resize(kCachedGenerations);
  Entry& entry = entries_[identity.inode % kCachedGenerations];
  const uint64_t birthTime = nanosecondsOf(attributes.stx_btime);
  if (entry.birthTime == birthTime && entry.identity.inode == identity.inode &&
      entry.identity.device == identity.device) {
    return entry.identity.generation;
  }
  const uint64_t generation = askGeneration(fd, attributes);
  if (birthTime != 0 && isWellInThePast(attributes.stx_btime)) {
    entry = {{identity.device, identity.inode, generation}, birthTime};
  }
  return generation;
}

FileStatus statusOf(int fd, GenerationCache* cache) {
  FileStatus status;
  auto& [identity, attributes] = status;
  check(statx(fd, "", AT_EMPTY_PATH, STATX_BASIC_STATS | STATX_BTIME, &attributes), "statx");
  identity = {makedev(attributes.stx_dev_major, attributes.stx_dev_minor), attributes.stx_ino};
  identity.generation =
      cache != nullptr ? cache->generationOf(fd, status) : askGeneration(fd, attributes);
  return status;
}

bool hasKernelHandle(int fd) { return kernelHandleOf(fd, 0) || overlayHandleOf(fd); }

uint64_t changeOf(int fd) {
  struct statx attributes {};
  check(statx(fd, "", AT_EMPTY_PATH, STATX_CTIME, &attributes), "statx");
  return nanosecondsOf(attributes.stx_ctime);
}

uint64_t uniqueMountOf(int fd) {
  // Older headers lack both the flag and the field.
  constexpr unsigned kUniqueMountId = 0x4000;
  constexpr size_t kMountIdAt = 144;
  struct statx attributes {};
  check(statx(fd, "", AT_EMPTY_PATH, kUniqueMountId, &attributes), "statx");
  if ((attributes.stx_mask & kUniqueMountId) == 0) return 0;
  return load<uint64_t>(&bytesOf(attributes)[kMountIdAt]);
}

}  // namespace dafs
