#include "storage/account.h"

#include <linux/capability.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cstdlib>

#include "base/failure.h"

namespace dafs {
namespace {

using Capabilities = std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3>;

struct ThreadIdentity {
  bool mayChange = false;
  const Account* acting = nullptr;
  // Noted anew each time that the thread leaves them, since the application may change its own.
  Account own;
  Capabilities capabilities{};
};

ThreadIdentity& threadIdentity() {
  thread_local ThreadIdentity identity;
  return identity;
}

std::atomic<bool>& hasActedAsUser() {
  static std::atomic<bool> hasActed = false;
  return hasActed;
}

bool callOnCapabilities(long call, Capabilities& capabilities) {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  return syscall(call, &header, capabilities.data()) == 0;
}

// The C library's setgroups would change every thread. The other two report no error, but give
// the id that was in force.
bool takeIds(const Account& account) {
  if (syscall(SYS_setgroups, account.groups.size(), account.groups.data()) < 0) return false;
  setfsgid(account.group);
  setfsuid(account.user);
  return static_cast<gid_t>(setfsgid(account.group)) == account.group &&
         static_cast<uid_t>(setfsuid(account.user)) == account.user;
}

void noteOwn(ThreadIdentity& thread) {
  thread.own.user = geteuid();
  thread.own.group = getegid();
  std::vector<gid_t>& groups = thread.own.groups;
  groups.resize(static_cast<size_t>(check(getgroups(0, nullptr), "getgroups")));
  const int count = check(getgroups(static_cast<int>(groups.size()), groups.data()), "getgroups");
  groups.resize(static_cast<size_t>(count));
  if (!callOnCapabilities(SYS_capget, thread.capabilities)) check(-1, "capget");
}

bool becomeOwn(ThreadIdentity& thread) {
  thread.acting = nullptr;
  // A return to user 0 raises some capabilities by itself, so they are set again after it.
  return callOnCapabilities(SYS_capset, thread.capabilities) && takeIds(thread.own) &&
         callOnCapabilities(SYS_capset, thread.capabilities);
}

// Another file system user keeps CAP_SETFCAP, CAP_SYS_ADMIN and CAP_SYS_RESOURCE, with which it
// could set file capabilities and pass quotas.
bool becomeOther(ThreadIdentity& thread, const Account& account) {
  Capabilities kept = thread.capabilities;
  if (account.user != 0) {
    for (auto& word : kept) word.effective = 0;
  }
  thread.acting = &account;
  if (!takeIds(account) || !callOnCapabilities(SYS_capset, kept)) return false;
  if (account.user != 0) hasActedAsUser().store(true, std::memory_order_relaxed);
  return true;
}

}  // namespace

ActingAs::ActingAs(const Account* account) : before_(current()) {
  if (account == before_) return;
  ThreadIdentity& thread = threadIdentity();
  if (!thread.mayChange) throw Failure(EAGAIN, "this thread must keep its credentials");
  if (before_ == nullptr) {
    noteOwn(thread);
    // Without this right nothing below can work, nor be undone.
    const std::vector<gid_t>& groups = thread.own.groups;
    if (syscall(SYS_setgroups, groups.size(), groups.data()) < 0) check(-1, "setgroups");
  } else if (!becomeOwn(thread)) {
    std::abort();  // going on as the wrong user would be worse
  }
  if (account == nullptr || becomeOther(thread, *account)) return;
  if (!becomeOwn(thread) || (before_ != nullptr && !becomeOther(thread, *before_))) std::abort();
  throw Failure(EPERM, "cannot act as that user");
}

ActingAs::~ActingAs() {
  ThreadIdentity& thread = threadIdentity();
  if (thread.acting == before_) return;
  if (thread.acting != nullptr && !becomeOwn(thread)) std::abort();
  if (before_ != nullptr && !becomeOther(thread, *before_)) std::abort();
}

void ActingAs::allowOnThisThread() { threadIdentity().mayChange = true; }

bool ActingAs::hasWorked() { return hasActedAsUser().load(std::memory_order_relaxed); }

const Account* ActingAs::current() { return threadIdentity().acting; }

}  // namespace dafs
