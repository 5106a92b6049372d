#pragma once

#include <optional>
#include <string>

#include "storage/account.h"

// The system's users, by the name service switch. These may wait for a directory server.
// They give nothing for a user that does not exist, and throw Failure if that cannot be told.
namespace dafs {

std::optional<Account> accountNamed(const std::string& name);
std::optional<Account> accountNumbered(uid_t user);

}  // namespace dafs
