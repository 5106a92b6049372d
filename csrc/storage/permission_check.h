#pragma once

#include <vector>

#include "storage/account.h"
#include "storage/file_status.h"

namespace dafs {

// Checks a caller's permissions on the polling thread, which cannot take on the caller's
// credentials and let the kernel decide. It only ever grants: whatever the mode bits do not settle
// goes to the worker pool, where the kernel gives the real answer.
class PermissionCheck {
 public:
  // `wanted` is R_OK or X_OK. `fd` may be an O_PATH descriptor, and `status` describes it.
  bool surelyAllows(const Account& account, int wanted, int fd, const FileStatus& status);

 private:
  bool mayHaveAcl(int fd, const FileStatus& status);

  // A file that had no access ACL. Setting one would have altered its change time.
  struct WithoutAcl {
    Identity identity;
    uint64_t changeTime = 0;
  };
  std::vector<WithoutAcl> withoutAcl_;
};

// The permission bits of the mode that apply to the account, as R_OK, W_OK and X_OK.
int modeBitsFor(const Account& account, const struct statx& file);

}  // namespace dafs
