#pragma once

#include <bitset>
#include <optional>

#include "preload/process.h"

// The library's own descriptors. Programs take low numbers for theirs without asking, so ours are
// moved up; and they close what they did not open, so ours are on record.
namespace dafs::preload {

// Of the RDMA libraries, which share them among all lanes.
inline constexpr size_t kAllLanes = kMaxLanes;

// Undefined for one of the program's.
std::optional<size_t> laneOfDescriptor(int fd);
int highestPrivateDescriptor();
// Call before it is closed.
void forgetDescriptor(int fd);
void closeInheritedDescriptors();
// For when a descriptor of the RDMA libraries is lost, which they cannot be told.
void banRdma();

// The RDMA libraries cannot move their descriptors. So while there is one of these, all low numbers
// are taken; and what the libraries have opened meanwhile goes on record at its end.
class RdmaSetUp : Pinned {
 public:
  // Throws Failure.
  explicit RdmaSetUp(Process& process);
  ~RdmaSetUp();

 private:
  static constexpr size_t kWatched = 512;

  Process& process_;
  int firstFree_ = 0;
  std::bitset<kWatched> fillers_;  // from 0 on
  std::bitset<kWatched> wasOpen_;  // from firstFree_ on
};

}  // namespace dafs::preload
