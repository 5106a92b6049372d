#pragma once

#include <napi.h>

#include <memory>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/failure.h"
#include "transport/provider.h"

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

inline Endpoint endpointOf(const Napi::Value& address, const Napi::Value& port) {
  return {address.As<Napi::String>().Utf8Value(), static_cast<uint16_t>(uint32Of(port))};
}

// An Error with an `errno`.
inline Napi::Error errorOf(Napi::Env env, const Failure& failure) {
  Napi::Error error = Napi::Error::New(env, failure.what());
  error.Set("errno", Napi::Number::New(env, -failure.error()));
  return error;
}

// Runs `call`, turning a Failure into an Error.
template <typename Call>
Napi::Value translating(Napi::Env env, Call call) {
  try {
    return call();
  } catch (const Failure& failure) {
    throw errorOf(env, failure);
  } catch (const std::bad_alloc&) {
    throw errorOf(env, {ENOMEM, "out of memory"});
  }
}

}  // namespace dafs
