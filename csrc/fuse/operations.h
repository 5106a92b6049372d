#pragma once

#include "base/bytes.h"
#include "base/pinned.h"
#include "fuse/library.h"
#include "fuse/records.h"

namespace dafs::fuse {

// Takes what the kernel asks. It is the user data of the session.
class Receiver : Pinned {
 public:
  virtual ~Receiver() = default;
  virtual void negotiate(fuse_conn_info& connection) = 0;
  // Where `pending` is null, no answer is due.
  virtual void receive(fuse_req_t pending, Request request, ConstBytes data) = 0;
};

// Turns each of libfuse's calls into a Request.
fuse_lowlevel_ops operations();

}  // namespace dafs::fuse
