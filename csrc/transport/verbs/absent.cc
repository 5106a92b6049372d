// Stands in for the verbs provider where the RDMA headers are not installed.
#include "transport/provider.h"

// NOLINTNEXTLINE(clang-diagnostic-#pragma-messages): saying so is the point
#pragma message("no RDMA headers (libibverbs-dev, librdmacm-dev): building with shm and tcp only")

namespace dafs {

const bool kBuiltWithVerbs = false;

std::unique_ptr<Provider> makeVerbsProvider(Network& /*network*/) {
  throw Failure(ENOTSUP,
                "dafs-native was built without RDMA: install the packages libibverbs-dev and "
                "librdmacm-dev, then build it again");
}

}  // namespace dafs
