#include "transport/verbs/library.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/resource.h>

#include "base/bytes.h"

namespace dafs::verbs {
namespace {

void* openLibrary(const std::string& name) {
  void* handle = dlopen(name.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (handle == nullptr) {
    throw Failure(ENOTSUP, "RDMA needs " + name +
                               ", which cannot be loaded: install the packages " +
                               "librdmacm1 and ibverbs-providers");
  }
  return handle;
}

template <typename Function>
bool tryResolve(void* handle, const char* name, Function& function) {
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-reinterpret-cast): how dlsym is used
  function = reinterpret_cast<Function>(dlsym(handle, name));
  return function != nullptr;
}

template <typename Function>
void resolve(void* handle, const char* name, Function& function) {
  if (!tryResolve(handle, name, function)) {
    throw Failure(ENOTSUP, std::string("the RDMA libraries are too old: they lack ") + name);
  }
}

// Needless protection splits mappings until vm.max_map_count runs out, so ask first.
bool kernelCopiesPinnedPagesOnFork(void* verbs) {
  constexpr int kUnneeded = 2;  // IBV_FORK_UNNEEDED, which headers before version 35 lack
  int (*forkStatus)() = nullptr;
  return tryResolve(verbs, "ibv_is_fork_initialized", forkStatus) && forkStatus() == kUnneeded;
}

Library loadLibraries() {
  void* verbs = openLibrary("libibverbs.so.1");
  void* manager = openLibrary("librdmacm.so.1");
  Library loaded;
#define DAFS_FROM_VERBS(name) resolve(verbs, #name, loaded.name);
#define DAFS_FROM_MANAGER(name) resolve(manager, #name, loaded.name);
  DAFS_VERBS_FUNCTIONS(DAFS_FROM_VERBS)
  DAFS_CM_FUNCTIONS(DAFS_FROM_MANAGER)
  tryResolve(verbs, "ibv_reg_mr_iova", loaded.ibv_reg_mr_iova);
  loaded.needsWholePages = !kernelCopiesPinnedPagesOnFork(verbs);
  if (loaded.needsWholePages) {
    // This fails if another library has registered memory already. Our own mappings are left out of
    // child processes anyway, and other memory that we register is at no more risk than theirs.
    loaded.ibv_fork_init();
  }
  return loaded;
}

}  // namespace

const Library& library() {
  static const Library loaded = loadLibraries();
  return loaded;
}

uint64_t lockLimitBytes() {
  rlimit limit{};
  check(getrlimit(RLIMIT_MEMLOCK, &limit), "cannot read the memlock limit");
  return limit.rlim_cur;
}

Failure lockingFailure(int error, const std::string& action) {
  const uint64_t limit = lockLimitBytes();
  if ((error != ENOMEM && error != EPERM) || limit == RLIM_INFINITY)
    return Failure::of(error, action);
  return {ENOMEM, action + ": the memlock limit of " + std::to_string(limit / kKiB) +
                      " KiB is used up; raise it with `ulimit -l` or LimitMEMLOCK="};
}

Failure commandFailure(int error, const std::string& action) {
  if (error != EACCES) return Failure::of(error, action);
  return {EACCES, action + ": the process has changed its user or groups since it first used RDMA"};
}

void makeNonBlocking(int fd) {
  const int flags = check(fcntl(fd, F_GETFL), "cannot set up an RDMA channel");
  check(fcntl(fd, F_SETFL, flags | O_NONBLOCK), "cannot set up an RDMA channel");
}

}  // namespace dafs::verbs
