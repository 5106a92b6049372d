#pragma once

#define FUSE_USE_VERSION 35
#include <fuse3/fuse_lowlevel.h>
#include <sys/uio.h>

#include <array>
#include <cstring>
#include <string>

namespace dafs::fuse {

#define DAFS_FUSE_FUNCTIONS(EACH)        \
  EACH(fuse_add_direntry)                \
  EACH(fuse_add_direntry_plus)           \
  EACH(fuse_lowlevel_notify_inval_entry) \
  EACH(fuse_lowlevel_notify_inval_inode) \
  EACH(fuse_opt_free_args)               \
  EACH(fuse_reply_attr)                  \
  EACH(fuse_reply_buf)                   \
  EACH(fuse_reply_create)                \
  EACH(fuse_reply_entry)                 \
  EACH(fuse_reply_err)                   \
  EACH(fuse_reply_ioctl)                 \
  EACH(fuse_reply_lock)                  \
  EACH(fuse_reply_none)                  \
  EACH(fuse_reply_open)                  \
  EACH(fuse_reply_statfs)                \
  EACH(fuse_reply_write)                 \
  EACH(fuse_reply_xattr)                 \
  EACH(fuse_req_ctx)                     \
  EACH(fuse_req_interrupt_func)          \
  EACH(fuse_req_userdata)                \
  EACH(fuse_session_destroy)             \
  EACH(fuse_session_fd)                  \
  EACH(fuse_session_mount)               \
  EACH(fuse_session_process_buf)

// libfuse's fuse_custom_io, as it was when version 3.13 introduced it.
struct CustomIo {
  ssize_t (*writev)(int fd, iovec* parts, int count, void* session) = nullptr;
  ssize_t (*read)(int fd, void* into, size_t room, void* session) = nullptr;
  std::array<void*, 2> splices{};
};

// The system's libfuse 3. It is loaded by the first mount, and never unloaded.
struct Library {
  // NOLINTNEXTLINE(bugprone-macro-parentheses): the argument names a member
#define DAFS_DECLARE(name) decltype(&::name) name = nullptr;
  DAFS_FUSE_FUNCTIONS(DAFS_DECLARE)
  DAFS_DECLARE(fuse_reply_lseek)  // null before 3.8
#undef DAFS_DECLARE

  // Newer headers hide these two behind macros.
  fuse_session* (*newSession)(fuse_args*, const fuse_lowlevel_ops*, size_t, void*) = nullptr;
  int (*useCustomIo)(fuse_session*, const CustomIo*, int) = nullptr;  // null before 3.13
};

// Throws Failure if the library is missing.
const Library& library();

// What the library has complained of on this thread since the last call. Before 3.7 it tells
// stderr instead.
std::string takeComplaints();

// One of libfuse's structures, with zeros behind it: the library may be newer than our headers.
template <typename Structure>
struct Roomy {
  // Braces need not clear padding, and that of fuse_file_info is backing_id from 3.17 on.
  Roomy() { std::memset(&value, 0, sizeof value); }

  Structure value{};
  std::array<uint64_t, 16> laterFields{};
};

}  // namespace dafs::fuse
