// Stands in for the mount where libfuse's headers are not installed.
#include "fuse/session.h"

namespace dafs::fuse {

std::shared_ptr<Session> mount(Network& /*network*/, const MountOptions& /*options*/) {
  throw Failure(ENOTSUP,
                "dafs-native was built without FUSE: install the package libfuse3-dev, then build "
                "it again");
}

}  // namespace dafs::fuse
