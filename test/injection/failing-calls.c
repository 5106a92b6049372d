// A preloaded library that makes a chosen system call of the server fail, and traces the others.
//
// $INJECTION_DIRECTORY holds the exports as exports/N, and their state as state/exports/N. Each N
// is a slot with its own record in the file `control`, and its own file trace/N. injector.js has
// the other side.
#define _GNU_SOURCE  // NOLINT(bugprone-reserved-identifier): the C library defines its meaning
// The C library's headers give parameters reserved names, which the wrappers cannot repeat.
// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { SLOTS = 256 };

struct Slot {
  atomic_int countdown;  // The call that takes this to 0 fails.
  int error;
  int persists;  // Later calls of the same name, on the same directory, fail too.
  int traces;
  atomic_int hasFired;
  char firedAt[44];
};

struct Call {
  const char* name;
  int slot;  // -1 for a file outside the directory
  int isState;
  unsigned long inode;
};

static struct Slot* slots;
static const char* top;

__attribute__((constructor)) static void start(void) {
  char path[PATH_MAX];
  top = secure_getenv("INJECTION_DIRECTORY");
  (void)snprintf(path, sizeof path, "%s/control", top);
  const long fd = syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC);
  slots = mmap(NULL, SLOTS * sizeof *slots, PROT_READ | PROT_WRITE, MAP_SHARED, (int)fd, 0);
  if (slots == MAP_FAILED) abort();
}

// The number that follows `prefix` at the start of `path`, or -1.
static int numberAfter(const char* prefix, const char* path) {
  const size_t length = strlen(prefix);
  return strncmp(path, prefix, length) == 0 ? (int)strtol(path + length, NULL, 10) : -1;
}

// Finds the slot of the file that a descriptor, or a path relative to one, belongs to.
static struct Call identify(const char* name, int fd, const char* path) {
  struct Call call = {name, -1, 0, 0};
  char link[64];
  char target[PATH_MAX] = "";
  if (slots == NULL) return call;
  if (path != NULL && numberAfter("/proc/self/fd/", path) >= 0) {
    fd = numberAfter("/proc/self/fd/", path);
    path = NULL;
  }
  if (path == NULL || path[0] != '/') {
    (void)snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    struct statx status;
    if (readlink(link, target, sizeof target - 1) < 0) return call;
    if (syscall(SYS_statx, fd, "", AT_EMPTY_PATH, STATX_INO, &status) < 0) return call;
    call.inode = status.stx_ino;
    path = target;
  }
  if (strncmp(path, top, strlen(top)) != 0) return call;
  path += strlen(top);
  call.isState = numberAfter("/state/exports/", path) >= 0;
  call.slot = numberAfter(call.isState ? "/state/exports/" : "/exports/", path);
  return call;
}

static void trace(const struct Call* call, const char* outcome) {
  if (call->slot < 0 || !slots[call->slot].traces) return;
  const int error = errno;
  char path[PATH_MAX];
  (void)snprintf(path, sizeof path, "%s/trace/%d", top, call->slot);
  const long fd = syscall(SYS_openat, AT_FDCWD, path, O_WRONLY | O_APPEND | O_CLOEXEC);
  dprintf((int)fd, "%s %s %lu %s\n", call->isState ? "state" : "export", call->name, call->inode,
          outcome);
  syscall(SYS_close, fd);
  errno = error;
}

static int mustFail(const struct Call* call) {
  if (call->slot < 0) return 0;
  struct Slot* slot = &slots[call->slot];
  char label[sizeof slot->firedAt] = "";
  (void)snprintf(label, sizeof label, "%s %d", call->name, call->isState);
  if (slot->countdown > 0 && --slot->countdown == 0) {
    memcpy(slot->firedAt, label, sizeof label);
    slot->hasFired = 1;
  } else if (!slot->hasFired || !slot->persists || strcmp(slot->firedAt, label) != 0) {
    return 0;
  }
  trace(call, "injected");
  errno = slot->error;
  return 1;
}

// The body of a wrapper. The arguments after `path` go to the real function.
#define FORWARD(function, label, fd, path, ...)                   \
  const struct Call call = identify(label, fd, path);             \
  if (mustFail(&call)) return -1;                                 \
  __typeof__(&function) real = dlsym(RTLD_NEXT, #function);       \
  const __typeof__(real(__VA_ARGS__)) result = real(__VA_ARGS__); \
  trace(&call, result < 0 ? "failed" : "ok");                     \
  return result

#define MODE_AFTER(flags)                   \
  va_list rest;                             \
  va_start(rest, flags);                    \
  const mode_t mode = va_arg(rest, mode_t); \
  va_end(rest)

#define OPEN_LABEL ((flags & O_CREAT) != 0 ? "create" : "open")
typedef const char* Path;
typedef const struct iovec* Parts;

// Some functions have two names, and which one a program uses depends on how it was compiled.
#define WITH_SUFFIX(S)                                                                            \
  int open##S(Path path, int flags, ...) {                                                        \
    MODE_AFTER(flags);                                                                            \
    FORWARD(open##S, OPEN_LABEL, AT_FDCWD, path, path, flags, mode);                              \
  }                                                                                               \
  int openat##S(int at, Path path, int flags, ...) {                                              \
    MODE_AFTER(flags);                                                                            \
    FORWARD(openat##S, OPEN_LABEL, at, path, at, path, flags, mode);                              \
  }                                                                                               \
  int ftruncate##S(int fd, off_t size) { FORWARD(ftruncate##S, "truncate", fd, 0, fd, size); }    \
  int fallocate##S(int fd, int how, off_t at, off_t bytes) {                                      \
    FORWARD(fallocate##S, "fallocate", fd, 0, fd, how, at, bytes);                                \
  }                                                                                               \
  off_t lseek##S(int fd, off_t to, int from) { FORWARD(lseek##S, "lseek", fd, 0, fd, to, from); } \
  int fstat##S(int fd, struct stat##S* into) { FORWARD(fstat##S, "fstat", fd, 0, fd, into); }     \
  int stat##S(Path path, struct stat##S* into) {                                                  \
    FORWARD(stat##S, "stat", AT_FDCWD, path, path, into);                                         \
  }                                                                                               \
  ssize_t pwrite##S(int fd, const void* data, size_t bytes, off_t at) {                           \
    FORWARD(pwrite##S, "write", fd, 0, fd, data, bytes, at);                                      \
  }                                                                                               \
  ssize_t pwritev##S(int fd, Parts parts, int count, off_t at) {                                  \
    FORWARD(pwritev##S, "write", fd, 0, fd, parts, count, at);                                    \
  }                                                                                               \
  ssize_t preadv##S(int fd, Parts parts, int count, off_t at) {                                   \
    FORWARD(preadv##S, "read", fd, 0, fd, parts, count, at);                                      \
  }

WITH_SUFFIX()
WITH_SUFFIX(64)

#define VECTORED(function, label)                                         \
  ssize_t function(int fd, Parts parts, int count, off_t at, int flags) { \
    FORWARD(function, label, fd, 0, fd, parts, count, at, flags);         \
  }

VECTORED(preadv2, "read")
VECTORED(preadv64v2, "read")
VECTORED(pwritev2, at < 0 ? "append" : "write")
VECTORED(pwritev64v2, at < 0 ? "append" : "write")

int fsync(int fd) { FORWARD(fsync, "sync", fd, 0, fd); }
int fdatasync(int fd) { FORWARD(fdatasync, "sync", fd, 0, fd); }
int syncfs(int fd) { FORWARD(syncfs, "syncfs", fd, 0, fd); }
int chmod(Path path, mode_t mode) { FORWARD(chmod, "chmod", AT_FDCWD, path, path, mode); }
int mkdirat(int at, Path path, mode_t mode) { FORWARD(mkdirat, "mkdir", at, path, at, path, mode); }
int unlinkat(int at, Path path, int how) { FORWARD(unlinkat, "unlink", at, path, at, path, how); }
int symlinkat(Path to, int at, Path path) { FORWARD(symlinkat, "symlink", at, path, to, at, path); }

int linkat(int from, Path old, int at, Path path, int flags) {
  FORWARD(linkat, "link", at, path, from, old, at, path, flags);
}

int renameat2(int from, Path old, int at, Path path, unsigned flags) {
  FORWARD(renameat2, "rename", at, path, from, old, at, path, flags);
}

int utimensat(int at, Path path, const struct timespec times[2], int flags) {
  FORWARD(utimensat, "utimens", at, path, at, path, times, flags);
}

int statx(int at, Path path, int flags, unsigned mask, struct statx* into) {
  FORWARD(statx, "statx", at, path, at, path, flags, mask, into);
}

int name_to_handle_at(int at, Path path, struct file_handle* into, int* mount, int flags) {
  FORWARD(name_to_handle_at, "handle", at, path, at, path, into, mount, flags);
}

// As in the kernel, the descriptor is closed even if the call fails.
int close(int fd) {
  const struct Call call = identify("close", fd, NULL);
  const int result = (int)syscall(SYS_close, fd);
  if (mustFail(&call)) return -1;
  trace(&call, "ok");
  return result;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
