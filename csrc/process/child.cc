#include "process/child.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "base/descriptor.h"
#include "base/failure.h"

namespace dafs {
namespace {

std::vector<char*> pointersTo(std::vector<std::string>& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (std::string& each : strings) pointers.push_back(each.data());
  pointers.push_back(nullptr);
  return pointers;
}

// Other threads' locks stay taken in a forked process, so this allocates nothing.
[[noreturn]] void become(char* const* words, char* const* environment, int report) {
  char consent = 0;
  if (retryOnInterrupt([&] { return read(report, &consent, 1); }) != 1) _exit(127);
  // signal() fails only for signals that cannot be caught, and fcntl() for a closed stream.
  for (int number = 1; number < NSIG; ++number) static_cast<void>(std::signal(number, SIG_DFL));
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    fcntl(stream, F_SETFD, 0);
    fcntl(stream, F_SETFL, fcntl(stream, F_GETFL) & ~O_NONBLOCK);
  }
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, nullptr);
  execvpe(words[0], words, environment);
  const int error = errno;
  // If this fails, the parent still sees the exit status 127.
  retryOnInterrupt([&] { return write(report, &error, sizeof error); });
  _exit(127);
}

}  // namespace

pid_t startChild(std::vector<std::string> words, std::vector<std::string> environment,
                 std::span<const int> descriptors, const std::function<void(pid_t)>& prepare) {
  if (words.empty()) throw Failure(EINVAL, "there is no command");
  const std::vector<char*> arguments = pointersTo(words);
  const std::vector<char*> variables = pointersTo(environment);
  std::array<int, 2> ends{};
  check(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()),
        "cannot make a socket pair");
  const Descriptor ours(ends[0]);
  pid_t child = 0;
  {
    const Descriptor theirs(ends[1]);
    // Our handlers must not run in the child.
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    child = fork();
    if (child == 0) {
      close(ours.get());
      // A descriptor that has been closed meanwhile has nothing to pass on.
      for (const int descriptor : descriptors) fcntl(descriptor, F_SETFD, 0);
      become(arguments.data(), variables.data(), theirs.get());
    }
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
    check(child, "cannot start a process");
  }
  prepare(child);
  // If the child has died, both calls fail, and reapChild() reports how it ended.
  retryOnInterrupt([&] { return send(ours.get(), "y", 1, MSG_NOSIGNAL); });
  int error = 0;
  if (retryOnInterrupt([&] { return read(ours.get(), &error, sizeof error); }) <= 0) return child;
  // This only reaps the child. The error is the one that it has sent.
  retryOnInterrupt([&] { return waitpid(child, nullptr, 0); });
  throw Failure::of(error, "cannot run the command");
}

std::optional<int> reapChild(pid_t child) {
  int status = 0;
  if (check(waitpid(child, &status, WNOHANG), "cannot wait for the command") == 0) return {};
  return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

}  // namespace dafs
