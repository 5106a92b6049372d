#pragma once

#include <sys/types.h>

#include <vector>

#include "base/pinned.h"

namespace dafs {

// Whom the kernel is to take a call for.
struct Account {
  uid_t user = 0;
  gid_t group = 0;
  std::vector<gid_t> groups;
};

// While it exists, this thread alone has the account's ids and, unless that is root, no capability.
// With null, it is the server's own again. Throws Failure if the kernel refuses, and then changes
// nothing.
//
// Only threads of the worker pool may do this. The kernel takes commands on a verbs or rdma_cm
// descriptor only from the very credentials that opened it, and a thread that has changed its
// credentials never gets those back. So on any other thread the constructor throws EAGAIN.
class ActingAs : Pinned {
 public:
  explicit ActingAs(const Account* account);
  ~ActingAs();

  // Each thread of the worker pool calls this as it starts.
  static void allowOnThisThread();
  // Whether any thread has acted as a user other than root, which shows that the server can.
  static bool hasWorked();
  // Null for the server's own.
  static const Account* current();

 private:
  const Account* before_;
};

}  // namespace dafs
