#include "addon/fuse_calls.h"

#include <sys/mount.h>

#include "addon/values.h"
#include "fuse/session.h"

namespace dafs {
namespace {

using FuseCall = Napi::Value (*)(Engine&, const Napi::CallbackInfo&);

std::string textOfArray(const Napi::Value& value) {
  const Bytes bytes = bytesOfArray(value);
  return {static_cast<const char*>(static_cast<const void*>(bytes.data())), bytes.size()};
}

const std::shared_ptr<fuse::Session>& mountOf(Engine& engine, const Napi::Value& id) {
  const auto found = engine.mounts().find(uint32Of(id));
  if (found == engine.mounts().end()) throw Failure(ENOTCONN, "the mount has ended");
  return found->second;
}

Napi::Value callMount(Engine& engine, const Napi::CallbackInfo& in) {
  const std::shared_ptr<fuse::Session> session = fuse::mount(
      engine.network(),
      {textOfArray(in[0]), in[1].As<Napi::String>(), uint32Of(in[2]), in[3].As<Napi::Boolean>()});
  engine.mounts().emplace(session->id(), session);
  return Napi::Value::From(in.Env(), session->id());
}

Napi::Value callAnswer(Engine& engine, const Napi::CallbackInfo& in) {
  ConstBytes bytes;
  if (!in[4].IsUndefined()) {
    bytes = bytesOfArray(in[4]);
    if (uint32Of(in[5]) > bytes.size()) throw Failure(EINVAL, "the answer is cut off");
    bytes = bytes.first(uint32Of(in[5]));
  }
  const auto kind = static_cast<fuse::Answer>(uint32Of(in[2]));
  return Napi::Value::From(
      in.Env(), mountOf(engine, in[0])->answer(uint32Of(in[1]), kind, uint64Of(in[3]), bytes));
}

Napi::Value callDropAttributes(Engine& engine, const Napi::CallbackInfo& in) {
  mountOf(engine, in[0])->dropAttributes(uint64Of(in[1]));
  return {};
}

Napi::Value callDropPages(Engine& engine, const Napi::CallbackInfo& in) {
  engine.files().run(uint32Of(in[2]), [session = mountOf(engine, in[0]), node = uint64Of(in[1])](
                                          PathResult& /*result*/) { session->dropPages(node); });
  return {};
}

Napi::Value callDropNames(Engine& engine, const Napi::CallbackInfo& in) {
  const auto directories = in[1].As<Napi::Array>();
  const auto names = in[2].As<Napi::Array>();
  std::vector<std::pair<uint64_t, std::string>> all;
  for (uint32_t index = 0; index < names.Length(); index++) {
    all.emplace_back(uint64Of(directories.Get(index)), textOfArray(names.Get(index)));
  }
  engine.files().run(uint32Of(in[3]), [session = mountOf(engine, in[0]),
                                       all = std::move(all)](PathResult& /*result*/) {
    for (const auto& [directory, name] : all) session->dropName(directory, name);
  });
  return {};
}

Napi::Value callDetach(Engine& engine, const Napi::CallbackInfo& in) {
  engine.files().run(uint32Of(in[1]), [path = textOfArray(in[0])](PathResult& /*result*/) {
    check(umount2(path.c_str(), MNT_DETACH | UMOUNT_NOFOLLOW), "umount");
  });
  return {};
}

Napi::Value callEnd(Engine& engine, const Napi::CallbackInfo& in) {
  mountOf(engine, in[0])->stop();
  engine.mounts().erase(uint32Of(in[0]));
  return {};
}

}  // namespace

void exportFuseCalls(Napi::Object exports, const std::function<Engine&()>& engine) {
  const auto add = [&](const char* name, FuseCall call) {
    exports[name] =
        Napi::Function::New(exports.Env(), [engine, call](const Napi::CallbackInfo& in) {
          return translating(in.Env(), [&] { return call(engine(), in); });
        });
  };
  add("mount", callMount);
  add("answerKernel", callAnswer);
  add("dropAttributes", callDropAttributes);
  add("dropPages", callDropPages);
  add("dropNames", callDropNames);
  add("detachMount", callDetach);
  add("endMount", callEnd);
}

}  // namespace dafs
