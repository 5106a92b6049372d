#include "addon/identity_calls.h"

#include <optional>

#include "addon/values.h"
#include "identity/kerberos.h"
#include "identity/users.h"
#include "transport/tcp/peer_user.h"

namespace dafs {
namespace {

// Runs `work` on one of libuv's threads, and settles a promise with what `convert` makes of it.
template <typename Work, typename Convert>
class Errand final : public Napi::AsyncWorker {
 public:
  Errand(Napi::Promise::Deferred outcome, Work work, Convert convert)
      : AsyncWorker(outcome.Env()),
        outcome_(outcome),
        work_(std::move(work)),
        convert_(std::move(convert)) {}

 private:
  void Execute() override {
    try {
      result_.emplace(work_());
    } catch (const Failure& failure) {
      failure_.emplace(failure);
    }
  }

  void OnOK() override {
    if (result_) outcome_.Resolve(convert_(Env(), *result_));
    if (failure_) outcome_.Reject(errorOf(Env(), *failure_).Value());
  }

  void OnError(const Napi::Error& error) override { outcome_.Reject(error.Value()); }

  Napi::Promise::Deferred outcome_;
  Work work_;
  Convert convert_;
  std::optional<std::invoke_result_t<Work>> result_;
  std::optional<Failure> failure_;
};

template <typename Work, typename Convert>
Napi::Value runErrand(Napi::Env env, Work work, Convert convert) {
  const auto outcome = Napi::Promise::Deferred::New(env);
  // NOLINTNEXTLINE(*-owning-memory): it deletes itself
  (new Errand(outcome, std::move(work), std::move(convert)))->Queue();
  return outcome.Promise();  // NOLINT(clang-analyzer-cplusplus.NewDeleteLeaks)
}

std::string textOf(const Napi::Value& value) { return value.As<Napi::String>().Utf8Value(); }

Napi::Value idsOf(Napi::Env env, const std::optional<Account>& account) {
  Napi::Array ids = Napi::Array::New(env);
  if (!account) return ids;
  ids[0U] = account->user;
  ids[1U] = account->group;
  for (const gid_t group : account->groups) ids[ids.Length()] = group;
  return ids;
}

Napi::Value findUser(const Napi::CallbackInfo& arguments) {
  if (arguments[0].IsNumber()) {
    return runErrand(
        arguments.Env(), [user = uint32Of(arguments[0])] { return accountNumbered(user); }, idsOf);
  }
  return runErrand(
      arguments.Env(), [name = textOf(arguments[0])] { return accountNamed(name); }, idsOf);
}

Napi::Value objectOfStep(Napi::Env env, const KerberosExchange::Step& step) {
  Napi::Object object = Napi::Object::New(env);
  object["token"] = Napi::Buffer<char>::Copy(env, step.token.data(), step.token.size());
  object["isComplete"] = step.isComplete;
  object["principal"] = step.principal;
  object["user"] = step.user;
  return object;
}

Napi::Value beginKerberos(const Napi::CallbackInfo& arguments) {
  const auto exchange = std::make_shared<KerberosExchange>(
      KerberosExchange::Party{arguments[0].As<Napi::Boolean>(), textOf(arguments[1]),
                              textOf(arguments[2]), textOf(arguments[3])});
  return Napi::Function::New(arguments.Env(), [exchange](const Napi::CallbackInfo& call) {
    std::optional<std::string> token;
    if (!call[0].IsUndefined()) {
      const Bytes bytes = bytesOfArray(call[0]);
      token.emplace(static_cast<const char*>(static_cast<void*>(bytes.data())), bytes.size());
    }
    const auto work = [exchange, token] {
      exchange->prepare();
      return token ? exchange->step(*token) : KerberosExchange::Step{};
    };
    return runErrand(call.Env(), work, objectOfStep);
  });
}

Napi::Value userOfPeer(const Napi::CallbackInfo& arguments) {
  return translating(arguments.Env(), [&] {
    const SocketAddress own = SocketAddress::internet(endpointOf(arguments[0], arguments[1]));
    const SocketAddress peer = SocketAddress::internet(endpointOf(arguments[2], arguments[3]));
    const uint32_t user = tcp::peerUser(tcp::openSocketQueries(), own, peer);
    return user == kUnknownUser ? arguments.Env().Undefined()
                                : Napi::Value::From(arguments.Env(), user);
  });
}

}  // namespace

void exportIdentityCalls(Napi::Object exports) {
  exports["findUser"] = Napi::Function::New<findUser>(exports.Env());
  exports["beginKerberos"] = Napi::Function::New<beginKerberos>(exports.Env());
  exports["userOfPeer"] = Napi::Function::New<userOfPeer>(exports.Env());
}

}  // namespace dafs
