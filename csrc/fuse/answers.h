#pragma once

#include "base/bytes.h"
#include "fuse/library.h"
#include "fuse/records.h"

namespace dafs::fuse {

// As Session::answer. It ends `pending` in every case.
int sendAnswer(fuse_req_t pending, Answer kind, uint64_t value, ConstBytes bytes);

}  // namespace dafs::fuse
