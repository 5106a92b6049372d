#pragma once

#include <napi.h>
#include <uv.h>

#include <functional>

#include "base/pinned.h"

namespace dafs {

// Ties a descriptor into a JavaScript thread's event loop, until that thread ends. It has no
// native thread behind it, so nothing can call into an environment that is going away.
class LoopLink : Pinned {
 public:
  struct Callbacks {
    std::function<void()> onReadable;  // runs just before `wake`
    std::function<void()> onEnd;       // the descriptor may be closed from here on
  };

  // The link deletes itself after onEnd.
  static LoopLink* create(const Napi::Function& wake, int fd, Callbacks callbacks);

  // Whether the process waits for the descriptor instead of ending. It does not at first.
  void setKeepsAlive(bool keepsAlive);

 private:
  LoopLink(const Napi::Function& wake, Callbacks callbacks);
  ~LoopLink() = default;

  uv_handle_t* handle();
  void onReadable();
  void end();

  napi_env env_;
  Napi::FunctionReference wake_;
  Napi::AsyncContext context_;
  Callbacks callbacks_;
  uv_poll_t poll_{};
  napi_async_cleanup_hook_handle cleanup_ = nullptr;
};

}  // namespace dafs
