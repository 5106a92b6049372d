#include "preload/private_descriptors.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>

#include "base/failure.h"
#include "preload/hints.h"

namespace dafs::preload {
namespace {

// A child inherits these three, as it does the descriptors and the state of the RDMA libraries.
constinit std::array<std::atomic<uint8_t>, kMaxDescriptors> owners{};  // a lane plus 1, or 0
constinit std::atomic<int> highest = -1;
constinit std::atomic<pid_t> rdmaUser = 0;  // -1 if nobody may be

int lowestOwnNumber() {
  rlimit limit{};
  // If this fails the limit stays 0, and the library's descriptors get low numbers.
  getrlimit(RLIMIT_NOFILE, &limit);
  return static_cast<int>(std::min<rlim_t>(limit.rlim_cur, 1024) / 2);
}

bool record(int fd, size_t lane) {
  if (hintOf(fd) == nullptr) return false;
  owners[static_cast<size_t>(fd)] = static_cast<uint8_t>(lane + 1);
  for (int seen = highest; seen < fd && !highest.compare_exchange_weak(seen, fd);) {
  }
  return true;
}

int movedUp(int fd) {
  if (fd < 0) return fd;
  const int moved = fcntl(fd, F_DUPFD_CLOEXEC, lowestOwnNumber());
  close(fd);
  if (record(moved, Turn::index())) return moved;
  if (moved >= 0) close(moved);
  errno = EMFILE;
  return -1;
}

bool isOpen(int fd) { return fcntl(fd, F_GETFD) >= 0; }

bool isOfRdma(int fd) {
  std::array<char, 64> target{};
  const std::string path = "/proc/self/fd/" + std::to_string(fd);
  return readlink(path.c_str(), target.data(), target.size() - 1) > 0 &&
         std::string_view(target.data()).find("infiniband") != std::string_view::npos;
}

}  // namespace

std::optional<size_t> laneOfDescriptor(int fd) {
  const size_t owner = hintOf(fd) == nullptr ? 0 : owners[static_cast<size_t>(fd)].load();
  return owner == 0 ? std::nullopt : std::optional(owner - 1);
}

int highestPrivateDescriptor() { return highest; }

void forgetDescriptor(int fd) {
  if (hintOf(fd) != nullptr) owners[static_cast<size_t>(fd)] = 0;
}

void closeInheritedDescriptors() {
  for (int fd = highest.exchange(-1); fd >= 0; fd--) {
    if (laneOfDescriptor(fd)) close(fd);
  }
}

void banRdma() { rdmaUser = -1; }

RdmaSetUp::RdmaSetUp(Process& process) : process_(process) {
  pid_t user = 0;
  if (!rdmaUser.compare_exchange_strong(user, process.pid) && user != process.pid) {
    throw Failure(ENOTSUP, "the RDMA libraries are another process's");
  }
  while (process.isSettingUpRdma.exchange(true)) napBriefly();
  const int lowest = lowestOwnNumber();
  int fd = 0;
  while ((fd = open("/", O_PATH | O_CLOEXEC)) >= 0 && fd < lowest) {
    // These numbers are below 512, so each can be recorded.
    record(fd, Turn::index());
    fillers_[static_cast<size_t>(fd)] = true;
  }
  if (fd >= 0) close(fd);
  firstFree_ = std::max(fd, 0);
  for (size_t index = 0; index < kWatched; index++) {
    wasOpen_[index] = isOpen(firstFree_ + static_cast<int>(index));
  }
}

RdmaSetUp::~RdmaSetUp() {
  for (size_t index = 0; index < kWatched; index++) {
    const int fd = firstFree_ + static_cast<int>(index);
    if (!wasOpen_[index] && isOpen(fd) && isOfRdma(fd)) record(fd, kAllLanes);
  }
  for (size_t fd = 0; fd < kWatched; fd++) {
    if (fillers_[fd]) close(static_cast<int>(fd));
  }
  process_.isSettingUpRdma = false;
}

// The linker sends the transports' calls here.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" {
int __real_socket(int family, int type, int protocol);
int __real_epoll_create1(int flags);
int __real_memfd_create(const char* name, unsigned flags);

int __wrap_socket(int family, int type, int protocol) {
  return movedUp(__real_socket(family, type, protocol));
}
int __wrap_epoll_create1(int flags) { return movedUp(__real_epoll_create1(flags)); }
int __wrap_memfd_create(const char* name, unsigned flags) {
  return movedUp(__real_memfd_create(name, flags));
}
}
// NOLINTEND(bugprone-reserved-identifier)

}  // namespace dafs::preload
