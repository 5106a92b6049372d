#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

// A child process whose end is told truly. Node reports one that a real-time signal has killed as
// having exited with 0.
namespace dafs {

// Runs a program as execvp(3) does, with our standard streams and `descriptors`, and no signal
// ignored or blocked. `prepare` gets its pid first. If that throws, or we die meanwhile, the
// program is never run.
pid_t startChild(std::vector<std::string> words, std::vector<std::string> environment,
                 std::span<const int> descriptors, const std::function<void(pid_t)>& prepare);

// Nothing while it runs, and then once its status as a shell would give it.
std::optional<int> reapChild(pid_t child);

}  // namespace dafs
