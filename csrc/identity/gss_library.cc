#include "identity/gss_library.h"

#include <dlfcn.h>

#include "base/failure.h"

namespace dafs::gss {
namespace {

constexpr int kGeneralStatus = 1;
constexpr int kMechanismStatus = 2;
constexpr Status kNoKdcReachable = 0x96c73a9c;
constexpr Status kNoKdcAvailable = 0x96c73a1d;  // one answers, but only to say that it cannot serve

Library load() {
  void* handle = dlopen("libgssapi_krb5.so.2", RTLD_NOW | RTLD_LOCAL);
  if (handle == nullptr) {
    throw Failure(ENOTSUP,
                  "Kerberos needs libgssapi_krb5.so.2, which cannot be loaded: install the package "
                  "libgssapi-krb5-2 or krb5-libs");
  }
  const auto find = [handle]<typename Function>(const char* name, Function& function) {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-reinterpret-cast): how dlsym is used
    function = reinterpret_cast<Function>(dlsym(handle, name));
    if (function == nullptr) {
      throw Failure(ENOTSUP, std::string("the Kerberos library is too old: it lacks ") + name);
    }
  };
  Library loaded{};
  find("gss_import_name", loaded.importName);
  find("gss_display_name", loaded.displayName);
  find("gss_localname", loaded.localName);
  find("gss_acquire_cred_from", loaded.acquire);
  find("gss_init_sec_context", loaded.initiate);
  find("gss_accept_sec_context", loaded.accept);
  find("gss_display_status", loaded.displayStatus);
  find("gss_release_buffer", loaded.releaseBuffer);
  find("gss_release_name", loaded.releaseName);
  find("gss_release_cred", loaded.releaseCredential);
  find("gss_delete_sec_context", loaded.deleteContext);
  return loaded;
}

std::string describe(Status code, int kind) {
  Status minor = 0;
  uint32_t more = 0;
  Buffer text;
  // If this fails the text is empty, and the failure that it describes is thrown all the same.
  library().displayStatus(&minor, code, kind, &kKerberos, &more, &text);
  return take(text);
}

}  // namespace

const Library& library() {
  static const Library kLoaded = load();
  return kLoaded;
}

std::string take(Buffer& buffer) {
  if (buffer.value == nullptr) return {};
  std::string copy(static_cast<const char*>(buffer.value), buffer.length);
  Status minor = 0;
  library().releaseBuffer(&minor, &buffer);  // It only frees memory.
  return copy;
}

void checkStatus(Status major, Status minor) {
  constexpr Status kErrors = 0xffff0000;
  if ((major & kErrors) == 0) return;
  const std::string cause = minor == 0 ? "" : describe(minor, kMechanismStatus);
  const bool isTelling = !cause.empty() && cause != "Success";
  const bool lacksKdc = minor == kNoKdcReachable || minor == kNoKdcAvailable;
  throw Failure(lacksKdc ? EHOSTUNREACH : EACCES,
                isTelling ? cause : describe(major, kGeneralStatus));
}

}  // namespace dafs::gss
