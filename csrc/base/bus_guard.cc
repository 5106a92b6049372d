#include "base/bus_guard.h"

#include <atomic>
#include <bit>
#include <csetjmp>
#include <csignal>

// NOLINTBEGIN(*-union-access, *-array-to-pointer-decay, *-non-const-global-variables): signals
namespace dafs {
namespace {

struct Guard {  // NOLINT(*-member-init): see guardBus
  ConstBytes mapped;
  sigjmp_buf exit;
};

thread_local Guard* activeGuard = nullptr;
struct sigaction earlierAction {};

void onBusError(int signal, siginfo_t* details, void* context) {
  const bool isFault = details->si_code > 0;  // and not kill(2)
  if (Guard* guard = isFault ? activeGuard : nullptr) {
    const uintptr_t offset =
        std::bit_cast<uintptr_t>(details->si_addr) - std::bit_cast<uintptr_t>(guard->mapped.data());
    if (offset < guard->mapped.size()) siglongjmp(guard->exit, 1);
  }
  if ((earlierAction.sa_flags & SA_SIGINFO) != 0) {
    return earlierAction.sa_sigaction(signal, details, context);
  }
  if (earlierAction.sa_handler == SIG_IGN && !isFault) return;
  if (earlierAction.sa_handler != SIG_DFL && earlierAction.sa_handler != SIG_IGN) {
    return earlierAction.sa_handler(signal);
  }
  // These two cannot fail for a valid signal. They end the process as if we had no handler.
  static_cast<void>(std::signal(signal, SIG_DFL));
  static_cast<void>(raise(signal));
}

bool installHandler() {
  struct sigaction action {};
  action.sa_sigaction = onBusError;
  // With the signal never blocked, the jump has no mask to restore, which would be a system call.
  action.sa_flags = SA_SIGINFO | SA_NODEFER | SA_RESTART;
  return sigaction(SIGBUS, &action, &earlierAction) == 0;
}

}  // namespace

bool busGuardIsInPlace() {
  static const bool isInstalled = installHandler();
  struct sigaction current {};
  return isInstalled && sigaction(SIGBUS, nullptr, &current) == 0 &&
         current.sa_sigaction == onBusError;
}

bool guardBus(ConstBytes mapped, void (*action)(void*), void* context) {
  Guard guard;  // NOLINT(*-member-init): filling the jump buffer would cost as much as a small copy
  guard.mapped = mapped;
  if (sigsetjmp(guard.exit, 0) != 0) {
    activeGuard = nullptr;
    return false;
  }
  activeGuard = &guard;
  std::atomic_signal_fence(std::memory_order_seq_cst);
  action(context);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  activeGuard = nullptr;
  return true;
}

}  // namespace dafs
// NOLINTEND(*-union-access, *-array-to-pointer-decay, *-non-const-global-variables)
