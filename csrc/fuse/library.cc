#include "fuse/library.h"

#include <dlfcn.h>

#include <cstdio>
#include <utility>

#include "base/failure.h"

namespace dafs::fuse {
namespace {

constexpr size_t kMaxComplaintBytes = 512;

std::string& complaints() {
  thread_local std::string text;
  return text;
}

void noteComplaint(fuse_log_level /*level*/, const char* format, va_list arguments) {
  std::array<char, kMaxComplaintBytes> line{};
  if (complaints().size() < kMaxComplaintBytes &&
      std::vsnprintf(line.data(), line.size(), format, arguments) > 0) {
    complaints() += line.data();
  }
}

Library loadFuse() {
  void* handle = dlopen("libfuse3.so.3", RTLD_NOW | RTLD_LOCAL);
  if (handle == nullptr) handle = dlopen("libfuse3.so.4", RTLD_NOW | RTLD_LOCAL);
  if (handle == nullptr) {
    throw Failure(ENOTSUP,
                  "a mount needs libfuse 3, which cannot be loaded: install the package fuse3");
  }
  const auto find = [handle]<typename Function>(const char* name, Function& function) {
    // Later versions keep some functions only under their first version.
    void* address = dlsym(handle, name);
    if (address == nullptr) address = dlvsym(handle, name, "FUSE_3.0");
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-reinterpret-cast): how dlsym is used
    function = reinterpret_cast<Function>(address);
    return address != nullptr;
  };
  const auto need = [&find](const char* name, auto& function) {
    if (!find(name, function)) {
      throw Failure(ENOTSUP, std::string("this libfuse 3 lacks ") + name);
    }
  };
  Library loaded;
#define DAFS_FROM_FUSE(name) need(#name, loaded.name);
  DAFS_FUSE_FUNCTIONS(DAFS_FROM_FUSE)
  need("fuse_session_new", loaded.newSession);
  if (!find("fuse_session_custom_io_30", loaded.useCustomIo)) {
    find("fuse_session_custom_io", loaded.useCustomIo);
  }
  find("fuse_reply_lseek", loaded.fuse_reply_lseek);
  decltype(&fuse_set_log_func) setLog = nullptr;
  if (find("fuse_set_log_func", setLog)) setLog(noteComplaint);
  return loaded;
}

}  // namespace

const Library& library() {
  static const Library loaded = loadFuse();
  return loaded;
}

std::string takeComplaints() { return std::exchange(complaints(), {}); }

}  // namespace dafs::fuse
