#include "storage/permission_check.h"

#include <sys/xattr.h>

#include <algorithm>
#include <cerrno>
#include <string>

namespace dafs {
namespace {

constexpr size_t kRememberedWithoutAcl = 16384;

}  // namespace

int modeBitsFor(const Account& account, const struct statx& file) {
  if (account.user == file.stx_uid) return (file.stx_mode & S_IRWXU) >> 6;
  const bool isInGroup = account.group == file.stx_gid ||
                         std::count(account.groups.begin(), account.groups.end(), file.stx_gid) > 0;
  return isInGroup ? (file.stx_mode & S_IRWXG) >> 3 : file.stx_mode & S_IRWXO;
}

bool PermissionCheck::surelyAllows(const Account& account, int wanted, int fd,
                                   const FileStatus& status) {
  if ((modeBitsFor(account, status.attributes) & wanted) == 0) return false;
  // An ACL can take permissions away from anybody but the owner.
  return account.user == status.attributes.stx_uid || !mayHaveAcl(fd, status);
}

bool PermissionCheck::mayHaveAcl(int fd, const FileStatus& status) {
  const auto& [identity, attributes] = status;
  withoutAcl_.resize(kRememberedWithoutAcl);
  WithoutAcl& known = withoutAcl_[identity.inode % kRememberedWithoutAcl];
  const uint64_t changeTime = nanosecondsOf(attributes.stx_ctime);
  if (known.identity == identity && known.changeTime == changeTime) return false;
  // fgetxattr refuses an O_PATH descriptor.
  const std::string path = "/proc/self/fd/" + std::to_string(fd);
  const bool isSettled = isWellInThePast(attributes.stx_ctime);
  if (getxattr(path.c_str(), "system.posix_acl_access", nullptr, 0) >= 0) return true;
  if (errno != ENODATA && errno != ENOTSUP) return true;
  if (isSettled) known = {identity, changeTime};
  return false;
}

}  // namespace dafs
