#include "addon/reference_calls.h"

#include "addon/values.h"
#include "storage/lending.h"

namespace dafs {
namespace {

// The first argument of each is a connection, which has not closed.
using ReferenceCall = Napi::Value (*)(Engine&, Connection&, const Napi::CallbackInfo&);

Views& viewsOf(Connection& connection) {
  if (connection.views() == nullptr) throw Failure(ENOTSUP, "the connection has no views");
  return *connection.views();
}

Copies& copiesOf(Connection& connection) {
  if (connection.copies() == nullptr) throw Failure(ENOTSUP, "the connection lends no copies");
  return *connection.copies();
}

Napi::Value callOfferView(Engine& engine, Connection& connection, const Napi::CallbackInfo& in) {
  const int file = engine.files().onDisk(uint32Of(in[2]))->descriptor();
  return Napi::Boolean::New(in.Env(), viewsOf(connection).offer(uint32Of(in[1]), file));
}

Napi::Value callSetToken(Engine& /*engine*/, Connection& connection, const Napi::CallbackInfo& in) {
  viewsOf(connection).setToken(uint32Of(in[1]), uint32Of(in[2]));
  return {};
}

Napi::Value callTakeView(Engine& engine, Connection& connection, const Napi::CallbackInfo& in) {
  Descriptor received;
  connection.guard([&] { received = viewsOf(connection).take(uint32Of(in[1])); });
  if (!received) return {};
  return Napi::Value::From(in.Env(), engine.files().add(adoptView(std::move(received))));
}

Napi::Value callDropAbandonedViews(Engine& engine, Connection& connection,
                                   const Napi::CallbackInfo& /*in*/) {
  const auto abandoned = std::make_shared<std::vector<Descriptor>>();
  connection.guard([&] { *abandoned = viewsOf(connection).takeAbandoned(); });
  // Closing a file that has been removed frees its blocks, which may wait.
  if (!abandoned->empty()) {
    engine.files().run(std::nullopt, [abandoned](PathResult& /*result*/) { abandoned->clear(); });
  }
  return {};
}

Napi::Value callReadView(Engine& engine, Connection& connection, const Napi::CallbackInfo& in) {
  const Bytes whole = bytesOfArray(in[5]);
  const uint64_t offset = uint64Of(in[6]);
  const uint32_t length = uint32Of(in[7]);
  if (!fitsWithin(offset, length, whole.size())) return {};  // it has been detached
  const std::optional<IoResult> result = readView(
      viewsOf(connection), uint32Of(in[1]), uint32Of(in[2]),
      *engine.files().onDisk(uint32Of(in[3])), uint64Of(in[4]), whole.subspan(offset, length));
  if (!result) return {};
  return Napi::Value::From(in.Env(), static_cast<uint32_t>(result->bytes));
}

Napi::Value callLendCopy(Engine& engine, Connection& connection, const Napi::CallbackInfo& in) {
  const uint32_t length = uint32Of(in[3]);
  if (length > kMaxTransferBytes) throw Failure(EINVAL, "the copy is too long");
  const std::optional<RemoteBuffer> lent =
      lendCopy(copiesOf(connection), *engine.files().at(uint32Of(in[1])), uint64Of(in[2]), length);
  if (!lent) return {};
  Napi::Object buffer = Napi::Object::New(in.Env());
  buffer["address"] = lent->address;
  buffer["length"] = lent->length;
  buffer["key"] = lent->key;
  return buffer;
}

Napi::Value callCopyHolds(Engine& engine, Connection& connection, const Napi::CallbackInfo& in) {
  const ConstBytes copy = copiesOf(connection).lent(uint32Of(in[3]));
  return Napi::Boolean::New(in.Env(),
                            copyHolds(copy, *engine.files().at(uint32Of(in[1])), uint64Of(in[2])));
}

}  // namespace

void exportReferenceCalls(Napi::Object exports, const std::function<Engine&()>& engine) {
  const auto add = [&](const char* name, ReferenceCall call) {
    exports[name] =
        Napi::Function::New(exports.Env(), [engine, call](const Napi::CallbackInfo& in) {
          return translating(in.Env(), [&] {
            Engine& running = engine();
            Connection* connection = running.network().find(uint32Of(in[0]));
            return connection == nullptr ? Napi::Value() : call(running, *connection, in);
          });
        });
  };
  add("offerView", callOfferView);
  add("setToken", callSetToken);
  add("takeView", callTakeView);
  add("dropAbandonedViews", callDropAbandonedViews);
  add("readView", callReadView);
  add("lendCopy", callLendCopy);
  add("copyHolds", callCopyHolds);
}

}  // namespace dafs
