#pragma once

#include <napi.h>

#include <memory>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/failure.h"

// Conversions between JavaScript values and ours.
namespace dafs {

inline uint32_t uint32Of(const Napi::Value& value) {
  return value.As<Napi::Number>().Uint32Value();
}

inline uint64_t uint64Of(const Napi::Value& value) {
  const int64_t number = value.As<Napi::Number>().Int64Value();
  if (number < 0) throw Failure(EINVAL, "a size is negative");
  return static_cast<uint64_t>(number);
}

inline std::vector<std::string> stringsOf(const Napi::Value& value) {
  const auto array = value.As<Napi::Array>();
  std::vector<std::string> strings(array.Length());
  for (uint32_t at = 0; at < strings.size(); ++at) strings[at] = array.Get(at).As<Napi::String>();
  return strings;
}

// The bytes of a Uint8Array, also of one over a SharedArrayBuffer.
inline Bytes bytesOfArray(const Napi::Value& value) {
  auto array = value.As<Napi::Uint8Array>();
  return std::as_writable_bytes(std::span(array.Data(), array.ElementLength()));
}

// An ArrayBuffer over native memory. It shares in `holder`, so it is valid for as long as it
// exists.
inline Napi::ArrayBuffer expose(Napi::Env env, Bytes bytes, std::shared_ptr<void> holder) {
  auto share = std::make_unique<std::shared_ptr<void>>(std::move(holder));
  napi_value buffer = nullptr;
  const napi_status status = napi_create_external_arraybuffer(
      env, bytes.data(), bytes.size(),
      [](napi_env /*env*/, void* /*data*/, void* hint) {
        delete static_cast<std::shared_ptr<void>*>(hint);  // NOLINT(*-owning-memory)
      },
      share.get(), &buffer);
  if (status == napi_no_external_buffers_allowed) {
    throw Failure(ENOTSUP, "this runtime does not allow external buffers, which dafs-native needs");
  }
  // After any later failure Node may or may not call the finalizer. A leak is the safe side.
  static_cast<void>(share.release());
  if (status != napi_ok) throw Failure(ENOMEM, "cannot create a buffer");
  return {env, buffer};
}

// Runs `call`, turning a Failure into an Error with an `errno`.
template <typename Call>
Napi::Value translating(Napi::Env env, Call call) {
  const auto toError = [env](int error, const char* message) {
    Napi::Error thrown = Napi::Error::New(env, message);
    thrown.Set("errno", Napi::Number::New(env, -error));
    return thrown;
  };
  try {
    return call();
  } catch (const Failure& failure) {
    throw toError(failure.error(), failure.what());
  } catch (const std::bad_alloc&) {
    throw toError(ENOMEM, "out of memory");
  }
}

}  // namespace dafs
