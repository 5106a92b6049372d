#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

// As much of the binary interface of GSS-API (RFC 2744, and MIT's credential stores) as we use, so
// that neither building nor loading the addon needs Kerberos.
namespace dafs::gss {

using Status = uint32_t;
using Handle = void*;  // a name, a credential or a context

struct Buffer {
  size_t length = 0;
  const void* value = nullptr;
};
struct Oid {
  uint32_t length;
  const char* elements;
};
struct OidSet {
  size_t count;
  const Oid* elements;
};
struct Setting {
  const char* key;
  const char* value;
};
struct Settings {
  uint32_t count;
  const Setting* elements;
};

inline constexpr Oid kKerberos{9, "\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"};
inline constexpr Oid kServiceAtHost{10, "\x2a\x86\x48\x86\xf7\x12\x01\x02\x01\x04"};

inline constexpr Status kContinueNeeded = 1;
inline constexpr uint32_t kMutual = 2;
inline constexpr uint32_t kIndefinite = UINT32_MAX;
inline constexpr int kToInitiate = 1;
inline constexpr int kToAccept = 2;

// The first argument of each takes the mechanism's own status.
struct Library {
  Status (*importName)(Status*, const Buffer* text, const Oid* type, Handle* name);
  Status (*displayName)(Status*, Handle name, Buffer* text, const Oid** type);
  Status (*localName)(Status*, Handle name, const Oid* mechanism, Buffer* text);
  Status (*acquire)(Status*, Handle name, uint32_t seconds, const OidSet* mechanisms, int usage,
                    const Settings* store, Handle* credential, void* mechanismsFound,
                    uint32_t* secondsLeft);
  Status (*initiate)(Status*, Handle credential, Handle* context, Handle target,
                     const Oid* mechanism, uint32_t wantedFlags, uint32_t seconds, void* bindings,
                     const Buffer* input, void* mechanismUsed, Buffer* output, uint32_t* flags,
                     uint32_t* secondsLeft);
  Status (*accept)(Status*, Handle* context, Handle credential, const Buffer* input, void* bindings,
                   Handle* source, void* mechanismUsed, Buffer* output, uint32_t* flags,
                   uint32_t* secondsLeft, Handle* delegated);
  Status (*displayStatus)(Status*, Status status, int kind, const Oid* mechanism, uint32_t* more,
                          Buffer* text);
  Status (*releaseBuffer)(Status*, Buffer*);
  Status (*releaseName)(Status*, Handle*);
  Status (*releaseCredential)(Status*, Handle*);
  Status (*deleteContext)(Status*, Handle*, Buffer* output);
};

// Loads it on first use. Throws Failure, which says what to install.
const Library& library();

// Copies what the library has allocated, and gives that back.
std::string take(Buffer& buffer);

// Throws Failure, in the library's words, unless `major` is a success.
void checkStatus(Status major, Status minor);

}  // namespace dafs::gss
