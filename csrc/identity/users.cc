#include "identity/users.h"

#include <grp.h>
#include <pwd.h>

#include "base/bytes.h"
#include "base/failure.h"

namespace dafs {
namespace {

template <typename Ask>
std::optional<Account> findAccount(Ask ask) {
  std::vector<char> room(64 * kKiB);
  passwd entry{};
  passwd* found = nullptr;
  const int error = ask(&entry, room.data(), room.size(), &found);
  // Some name services report an unknown user with one of these two errors.
  if (error != 0 && error != ENOENT && error != ESRCH)
    throw Failure::of(error, "cannot look up a user");
  if (found == nullptr) return std::nullopt;

  Account account{entry.pw_uid, entry.pw_gid, {}};
  int count = 32;
  do {
    // getgrouplist() asks for more room by raising the count. If it has not, it is out of memory.
    if (static_cast<size_t>(count) <= account.groups.size()) {
      throw Failure::of(ENOMEM, "cannot look up a user's groups");
    }
    account.groups.resize(static_cast<size_t>(count));
  } while (getgrouplist(entry.pw_name, entry.pw_gid, account.groups.data(), &count) < 0);
  account.groups.resize(static_cast<size_t>(count));
  return account;
}

}  // namespace

std::optional<Account> accountNamed(const std::string& name) {
  if (name.find('\0') != std::string::npos) return std::nullopt;
  return findAccount([&](auto... results) { return getpwnam_r(name.c_str(), results...); });
}

std::optional<Account> accountNumbered(uid_t user) {
  return findAccount([&](auto... results) { return getpwuid_r(user, results...); });
}

}  // namespace dafs
