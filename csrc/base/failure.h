#pragma once

#include <cerrno>
#include <stdexcept>
#include <string>
#include <system_error>

namespace dafs {

// An errno value, with a sentence that tells a person what went wrong.
class Failure : public std::runtime_error {
 public:
  Failure(int error, const std::string& message) : std::runtime_error(message), error_(error) {}

  // "<action>: <description of error>".
  static Failure of(int error, const std::string& action) {
    return {error, action + ": " + std::generic_category().message(error)};
  }

  [[nodiscard]] int error() const noexcept { return error_; }

 private:
  int error_;
};

// Passes on the result of a system call, or throws for its errno.
template <typename Result>
Result check(Result result, const char* action) {
  if (result < 0) {
    const int error = errno;
    throw Failure::of(error, action);
  }
  return result;
}

// Whether a call on a non-blocking descriptor has failed only because there was nothing to do yet.
inline bool meansTryAgain(int error) { return error == EAGAIN || error == EINTR; }

template <typename Call>
auto retryOnInterrupt(Call call) {
  auto result = call();
  while (result < 0 && errno == EINTR) result = call();
  return result;
}

}  // namespace dafs
