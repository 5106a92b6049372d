#include "addon/loop_link.h"

#include "base/failure.h"

namespace dafs {

LoopLink::LoopLink(const Napi::Function& wake, Callbacks callbacks)
    : env_(wake.Env()),
      wake_(Napi::Persistent(wake)),
      context_(env_, "DAFS"),
      callbacks_(std::move(callbacks)) {}

LoopLink* LoopLink::create(const Napi::Function& wake, int fd, Callbacks callbacks) {
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(wake.Env(), &loop);
  auto* link = new LoopLink(wake, std::move(callbacks));  // NOLINT(*-owning-memory): see end()
  if (const int error = uv_poll_init(loop, &link->poll_, fd)) {
    delete link;  // NOLINT(*-owning-memory)
    throw Failure::of(-error, "cannot join the event loop");
  }
  link->poll_.data = link;
  uv_poll_start(&link->poll_, UV_READABLE, [](uv_poll_t* poll, int /*status*/, int /*events*/) {
    static_cast<LoopLink*>(poll->data)->onReadable();
  });
  link->setKeepsAlive(false);
  napi_add_async_cleanup_hook(
      wake.Env(),
      [](napi_async_cleanup_hook_handle /*hook*/, void* self) {
        static_cast<LoopLink*>(self)->end();
      },
      link, &link->cleanup_);
  return link;
}

uv_handle_t* LoopLink::handle() { return static_cast<uv_handle_t*>(static_cast<void*>(&poll_)); }

void LoopLink::setKeepsAlive(bool keepsAlive) {
  keepsAlive ? uv_ref(handle()) : uv_unref(handle());
}

// Uses the C interface, which does not throw: any of these fails in a worker that is being ended.
void LoopLink::onReadable() {
  callbacks_.onReadable();
  napi_handle_scope scope = nullptr;
  if (napi_open_handle_scope(env_, &scope) != napi_ok) return;
  napi_value wake = nullptr;
  napi_value exception = nullptr;
  bool threw = false;
  if (napi_get_reference_value(env_, wake_, &wake) == napi_ok &&
      napi_make_callback(env_, context_, wake, wake, 0, nullptr, nullptr) != napi_ok &&
      napi_is_exception_pending(env_, &threw) == napi_ok && threw &&
      napi_get_and_clear_last_exception(env_, &exception) == napi_ok) {
    napi_fatal_exception(env_, exception);
  }
  napi_close_handle_scope(env_, scope);
}

void LoopLink::end() {
  uv_close(handle(), [](uv_handle_t* closed) {
    auto* link = static_cast<LoopLink*>(closed->data);
    napi_async_cleanup_hook_handle cleanup = link->cleanup_;
    delete link;  // NOLINT(*-owning-memory)
    napi_remove_async_cleanup_hook(cleanup);
  });
  callbacks_.onEnd();
}

}  // namespace dafs
