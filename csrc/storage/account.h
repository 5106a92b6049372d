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
class ActingAs : Pinned {
 public:
  explicit ActingAs(const Account* account);
  ~ActingAs();

  // Null for the server's own.
  static const Account* current();

 private:
  const Account* before_;
};

}  // namespace dafs
