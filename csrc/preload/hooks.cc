// The functions that take the place of the C library's. They are named by assembler labels, so that
// no header can rename or redefine them. A thread may be cancelled in here, and then another C++
// runtime unwinds these frames: none may own anything.
#include <dlfcn.h>
#include <pthread.h>
#include <sys/syscall.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <climits>
#include <cstdarg>
#include <cstdio>

#include "preload/closing.h"
#include "preload/hints.h"
#include "preload/transfer.h"

namespace dafs::preload {
namespace {

// The definition that ours hides. A hook may run before our constructor has.
template <typename Result, typename... Arguments>
struct Next {
  const char* name = nullptr;
  std::atomic<void*> address = nullptr;

  void* find() {
    if (address.load(std::memory_order_relaxed) == nullptr) address = dlsym(RTLD_NEXT, name);
    return address.load(std::memory_order_relaxed);
  }

  Result operator()(Arguments... arguments) {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-reinterpret-cast): how dlsym is used
    const auto function = reinterpret_cast<Result (*)(Arguments...)>(find());
    if (function != nullptr) return function(arguments...);
    errno = ENOSYS;
    return -1;
  }
};

constinit Next<ssize_t, int, void*, size_t> nextRead{"read"};
constinit Next<ssize_t, int, void*, size_t> nextWrite{"write"};
constinit Next<ssize_t, int, void*, size_t, off_t> nextPread{"pread64"};
constinit Next<ssize_t, int, void*, size_t, off_t> nextPwrite{"pwrite64"};
constinit Next<ssize_t, int, const iovec*, int> nextReadv{"readv"};
constinit Next<ssize_t, int, const iovec*, int> nextWritev{"writev"};
constinit Next<ssize_t, int, const iovec*, int, off_t> nextPreadv{"preadv64"};
constinit Next<ssize_t, int, const iovec*, int, off_t> nextPwritev{"pwritev64"};
constinit Next<ssize_t, int, const iovec*, int, off_t, int> nextPreadv2{"preadv64v2"};
constinit Next<ssize_t, int, const iovec*, int, off_t, int> nextPwritev2{"pwritev64v2"};
constinit Next<ssize_t, int, void*, size_t, size_t> nextCheckedRead{"__read_chk"};
constinit Next<ssize_t, int, void*, size_t, off_t, size_t> nextCheckedPread{"__pread64_chk"};
constinit Next<int, int> nextClose{"close"};
constinit Next<int, FILE*> nextFclose{"fclose"};
constinit Next<int, int> nextClosefrom{"closefrom"};
constinit Next<int, int, int> nextDup2{"dup2"};
constinit Next<int, int, int, int> nextDup3{"dup3"};
constinit Next<long, long, long, long, long, long, long, long> nextSyscall{"syscall"};

// dlsym is not for signal handlers, in which most of these may be called first.
__attribute__((constructor)) void findAll() {
  const auto find = [](auto&... each) { (each.find(), ...); };
  find(nextRead, nextWrite, nextPread, nextPwrite, nextReadv, nextWritev, nextPreadv, nextPwritev,
       nextPreadv2, nextPwritev2, nextClose, nextDup2, nextDup3, nextSyscall);
}

constexpr Direction kIn = Direction::kRead;
constexpr Direction kOut = Direction::kWrite;

// False if the call is for the kernel.
bool moves(Direction direction, int fd, const iovec* parts, int count,
           std::optional<off_t> position, ssize_t& result) {
  if (isKnownToBeLocal(fd) || parts == nullptr || count < 1 || count > IOV_MAX) return false;
  pthread_testcancel();
  const std::optional<ssize_t> moved =
      transfer(direction, fd, {parts, static_cast<size_t>(count)}, position);
  result = moved.value_or(0);
  return moved.has_value();
}

bool moves(Direction direction, int fd, void* bytes, size_t length, std::optional<off_t> position,
           ssize_t& result) {
  const iovec part{bytes, length};
  return moves(direction, fd, &part, 1, position, result);
}

std::optional<off_t> unlessCurrent(off_t position) {
  return position == -1 ? std::nullopt : std::optional(position);
}

template <typename Call>
long closing(long fd, Call call) {
  if (!mayClose(static_cast<int>(fd))) {
    errno = EBADF;  // as it would be without us
    return -1;
  }
  const long result = call();
  noteReplaced(static_cast<int>(fd));
  return result;
}

template <typename Call>
long replacing(long fd, Call call) {
  makeWayAt(static_cast<int>(fd));
  const long result = call();
  noteReplaced(static_cast<int>(fd));
  return result;
}

constexpr long kCloseRange = 436;

int closeRange(unsigned first, unsigned last, unsigned flags) {
  return closeAround(first, last, flags, [](unsigned from, unsigned to, unsigned how) {
    return static_cast<int>(nextSyscall(kCloseRange, from, to, how, 0, 0, 0));
  });
}

}  // namespace

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarations
#define DAFS_HOOK(Result, name, ...)                                                            \
  extern "C" __attribute__((visibility("default"))) Result hook_##name(__VA_ARGS__) asm(#name); \
  Result hook_##name(__VA_ARGS__)
// Offsets have 64 bits under both names.
#define DAFS_ALSO(other, name)                     \
  extern "C" __attribute__((visibility("default"), \
                            alias(#name))) decltype(hook_##name) hook_##other asm(#other)
// NOLINTEND(bugprone-macro-parentheses)
static_assert(sizeof(long) == 8);

DAFS_HOOK(ssize_t, read, int fd, void* into, size_t length) {
  ssize_t result = 0;
  return moves(kIn, fd, into, length, {}, result) ? result : nextRead(fd, into, length);
}

DAFS_HOOK(ssize_t, write, int fd, void* from, size_t length) {
  ssize_t result = 0;
  return moves(kOut, fd, from, length, {}, result) ? result : nextWrite(fd, from, length);
}

DAFS_HOOK(ssize_t, pread, int fd, void* into, size_t length, off_t at) {
  ssize_t result = 0;
  return moves(kIn, fd, into, length, at, result) ? result : nextPread(fd, into, length, at);
}
DAFS_ALSO(pread64, pread);

DAFS_HOOK(ssize_t, pwrite, int fd, void* from, size_t length, off_t at) {
  ssize_t result = 0;
  return moves(kOut, fd, from, length, at, result) ? result : nextPwrite(fd, from, length, at);
}
DAFS_ALSO(pwrite64, pwrite);

DAFS_HOOK(ssize_t, __read_chk, int fd, void* into, size_t length, size_t room) {
  return length > room ? nextCheckedRead(fd, into, length, room) : hook_read(fd, into, length);
}

DAFS_HOOK(ssize_t, __pread_chk, int fd, void* into, size_t length, off_t at, size_t room) {
  if (length > room) return nextCheckedPread(fd, into, length, at, room);
  return hook_pread(fd, into, length, at);
}
DAFS_ALSO(__pread64_chk, __pread_chk);

DAFS_HOOK(ssize_t, readv, int fd, const iovec* parts, int count) {
  ssize_t result = 0;
  return moves(kIn, fd, parts, count, {}, result) ? result : nextReadv(fd, parts, count);
}

DAFS_HOOK(ssize_t, writev, int fd, const iovec* parts, int count) {
  ssize_t result = 0;
  return moves(kOut, fd, parts, count, {}, result) ? result : nextWritev(fd, parts, count);
}

DAFS_HOOK(ssize_t, preadv, int fd, const iovec* parts, int count, off_t at) {
  ssize_t result = 0;
  return moves(kIn, fd, parts, count, at, result) ? result : nextPreadv(fd, parts, count, at);
}
DAFS_ALSO(preadv64, preadv);

DAFS_HOOK(ssize_t, pwritev, int fd, const iovec* parts, int count, off_t at) {
  ssize_t result = 0;
  return moves(kOut, fd, parts, count, at, result) ? result : nextPwritev(fd, parts, count, at);
}
DAFS_ALSO(pwritev64, pwritev);

DAFS_HOOK(ssize_t, preadv2, int fd, const iovec* parts, int count, off_t at, int flags) {
  ssize_t result = 0;
  if (flags == 0 && moves(kIn, fd, parts, count, unlessCurrent(at), result)) return result;
  return nextPreadv2(fd, parts, count, at, flags);
}
DAFS_ALSO(preadv64v2, preadv2);

DAFS_HOOK(ssize_t, pwritev2, int fd, const iovec* parts, int count, off_t at, int flags) {
  ssize_t result = 0;
  if (flags == 0 && moves(kOut, fd, parts, count, unlessCurrent(at), result)) return result;
  return nextPwritev2(fd, parts, count, at, flags);
}
DAFS_ALSO(pwritev64v2, pwritev2);

DAFS_HOOK(int, close, int fd) {
  return static_cast<int>(closing(fd, [=] { return nextClose(fd); }));
}

DAFS_HOOK(int, fclose, FILE* stream) {
  const int before = errno;
  const int fd = fileno(stream);
  errno = before;
  const int result = nextFclose(stream);
  noteReplaced(fd);
  return result;
}

DAFS_HOOK(int, dup2, int from, int to) {
  return static_cast<int>(replacing(to, [=] { return nextDup2(from, to); }));
}

DAFS_HOOK(int, dup3, int from, int to, int flags) {
  return static_cast<int>(replacing(to, [=] { return nextDup3(from, to, flags); }));
}

DAFS_HOOK(int, close_range, unsigned first, unsigned last, unsigned flags) {
  return closeRange(first, last, flags);
}

DAFS_HOOK(void, closefrom, int first) {
  closeAround(static_cast<unsigned>(std::max(first, 0)), UINT_MAX, 0,
              [](unsigned from, unsigned to, unsigned /*flags*/) {
                if (to == UINT_MAX) nextClosefrom(static_cast<int>(from));
                for (; to != UINT_MAX && from <= to; from++) nextClose(static_cast<int>(from));
                return 0;
              });
}

// libuv closes in this way.
// NOLINTNEXTLINE(cert-dcl50-cpp): it is the C library's signature
DAFS_HOOK(long, syscall, long number, ...) {
  std::array<long, 6> in{};
  va_list list;
  va_start(list, number);
  // NOLINTNEXTLINE(clang-analyzer-valist.Uninitialized): it is
  for (long& each : in) each = va_arg(list, long);
  va_end(list);
  const auto call = [&] { return nextSyscall(number, in[0], in[1], in[2], in[3], in[4], in[5]); };
  switch (number) {
    case SYS_close:
      return closing(in[0], call);
#ifdef SYS_dup2
    case SYS_dup2:
#endif
    case SYS_dup3:
      return replacing(in[1], call);
    case kCloseRange:
      return closeRange(static_cast<unsigned>(in[0]), static_cast<unsigned>(in[1]),
                        static_cast<unsigned>(in[2]));
    default:
      return call();
  }
}

}  // namespace dafs::preload
