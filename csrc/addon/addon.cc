// The functions that types/addon.d.ts declares. Each JavaScript thread has its own instance.
#include <napi.h>
#include <sys/file.h>

#include <unordered_map>

#include "addon/fuse_calls.h"
#include "addon/identity_calls.h"
#include "addon/loop_link.h"
#include "addon/reference_calls.h"
#include "addon/values.h"
#include "base/counters.h"
#include "base/fletcher.h"
#include "engine/engine.h"
#include "process/child.h"

namespace dafs {
namespace {

using Arguments = const Napi::CallbackInfo&;

TransportKind transportOf(const Napi::Value& value) {
  const uint32_t kind = uint32Of(value);
  if (kind > static_cast<uint32_t>(TransportKind::kRdma))
    throw Failure(EINVAL, "no such transport");
  return static_cast<TransportKind>(kind);
}

template <typename First, typename Second>
Napi::Value pairOf(Napi::Env env, const First& first, const Second& second) {
  Napi::Array pair = Napi::Array::New(env, 2);
  pair[0U] = Napi::Value::From(env, first);
  pair[1U] = Napi::Value::From(env, second);
  return pair;
}

class Addon : public Napi::Addon<Addon> {
 public:
  Addon(Napi::Env env, Napi::Object exports) {
    DefineAddon(exports,
                {
                    InstanceValue("builtWithVerbs", Napi::Boolean::New(env, kBuiltWithVerbs)),
                    method<&Addon::start>("start"),
                    method<&Addon::submit>("submit"),
                    method<&Addon::poll>("poll"),
                    method<&Addon::glance>("glance"),
                    method<&Addon::setKeepsAlive>("setKeepsAlive"),
                    method<&Addon::listen>("listen"),
                    method<&Addon::stopListening>("stopListening"),
                    method<&Addon::connect>("connect"),
                    method<&Addon::tunnel>("tunnel"),
                    method<&Addon::limitPeerMemory>("limitPeerMemory"),
                    method<&Addon::disconnect>("disconnect"),
                    method<&Addon::setReceiveDepth>("setReceiveDepth"),
                    method<&Addon::closeHeap>("closeHeap"),
                    method<&Addon::allocate>("allocate"),
                    method<&Addon::adopt>("adopt"),
                    method<&Addon::registerMemory>("register"),
                    method<&Addon::deregister>("deregister"),
                    method<&Addon::revoke>("revoke"),
                    method<&Addon::discard>("discard"),
                    method<&Addon::release>("release"),
                    method<&Addon::checksum>("checksum"),
                    method<&Addon::count>("count"),
                    method<&Addon::limitBudget>("limitBudget"),
                    method<&Addon::chargeBudget>("chargeBudget"),
                    method<&Addon::createMemoryFile>("createMemoryFile"),
                    method<&Addon::describeMemoryFile>("describeMemoryFile"),
                    method<&Addon::resizeMemoryFile>("resizeMemoryFile"),
                    method<&Addon::findDataInMemory>("findDataInMemory"),
                    method<&Addon::findDataOnDisk>("findDataOnDisk"),
                    method<&Addon::closeFile>("closeFile"),
                    method<&Addon::tryLock>("tryLock"),
                    method<&Addon::startProcess>("startProcess"),
                    method<&Addon::reapProcess>("reapProcess"),
                });
    exportIdentityCalls(exports);
    const auto running = [this]() -> Engine& { return engine(); };
    exportReferenceCalls(exports, running);
    exportFuseCalls(exports, running);
  }

 private:
  using Method = Napi::Value (Addon::*)(Arguments);

  template <Method kMethod>
  Napi::Value call(Arguments arguments) {
    return translating(arguments.Env(), [&] { return (this->*kMethod)(arguments); });
  }

  template <Method kMethod>
  static PropertyDescriptor method(const char* name) {
    return InstanceMethod<&Addon::call<kMethod>>(name);
  }

  Engine& engine() {
    if (!engine_) throw Failure(EINVAL, "the engine is not running");
    return *engine_;
  }

  const std::shared_ptr<Memory>& memoryOf(const Napi::Value& id) {
    const auto found = memories_.find(id.As<Napi::Number>().Int64Value());
    if (found == memories_.end()) throw Failure(EINVAL, "no such memory");
    return found->second;
  }

  double keep(std::shared_ptr<Memory> memory) {
    memories_.emplace(++lastMemory_, std::move(memory));
    return static_cast<double>(lastMemory_);
  }

  Napi::Value start(Arguments arguments) {
    if (engine_) throw Failure(EALREADY, "the engine is running already");
    const Napi::Env env = arguments.Env();
    auto started = std::make_unique<Engine>();
    Napi::Object queues = Napi::Object::New(env);
    const auto show = [&](const char* name, const std::shared_ptr<Mapping>& memory) {
      queues[name] = expose(env, memory->bytes(), memory);
    };
    show("commands", started->commandMemory());
    show("completions", started->completionMemory());
    // Connections end before the memory that they offer, and both before the environment.
    link_ = LoopLink::create(arguments[0].As<Napi::Function>(), started->descriptor(),
                             {.onReadable = [this] { engine_->noteReadable(); },
                              .onEnd =
                                  [this] {
                                    engine_.reset();
                                    memories_.clear();
                                  }});
    engine_ = std::move(started);
    return queues;
  }

  Napi::Value submit(Arguments arguments) {
    engine().submit(uint32Of(arguments[0]));
    return {};
  }

  Napi::Value poll(Arguments arguments) {
    const int32_t result = engine().poll(uint32Of(arguments[0]), arguments[1].As<Napi::Boolean>());
    return Napi::Value::From(arguments.Env(), result);
  }

  Napi::Value glance(Arguments arguments) {
    return Napi::Value::From(arguments.Env(), engine().glance(uint32Of(arguments[0])));
  }

  Napi::Value setKeepsAlive(Arguments arguments) {
    if (engine_) link_->setKeepsAlive(arguments[0].As<Napi::Boolean>());
    return {};
  }

  Napi::Value listen(Arguments arguments) {
    const Network::Listening listening = engine().network().listen(
        transportOf(arguments[0]), endpointOf(arguments[1], arguments[2]));
    return pairOf(arguments.Env(), listening.id, listening.port);
  }

  Napi::Value stopListening(Arguments arguments) {
    engine().network().stopListening(uint32Of(arguments[0]));
    return {};
  }

  Napi::Value connect(Arguments arguments) {
    Endpoint endpoint = endpointOf(arguments[1], arguments[2]);
    endpoint.isForReferences = arguments[3].ToBoolean();
    if (!arguments[4].IsUndefined()) {
      endpoint.typeOfService = static_cast<uint8_t>(uint32Of(arguments[4]));
    }
    const uint32_t id = engine().network().connect(transportOf(arguments[0]), endpoint);
    return Napi::Value::From(arguments.Env(), id);
  }

  Napi::Value tunnel(Arguments arguments) {
    Network& network = engine().network();
    const Role role = arguments[0].As<Napi::Boolean>() ? Role::kAccepting : Role::kConnecting;
    Tunnel opened = openTunnel(network, role);
    return pairOf(arguments.Env(), network.adopt(opened.connection), opened.end.release());
  }

  Napi::Value limitPeerMemory(Arguments arguments) {
    if (Connection* connection = engine().network().find(uint32Of(arguments[0]))) {
      connection->limitPeerMemory(uint64Of(arguments[1]));
    }
    return {};
  }

  Napi::Value disconnect(Arguments arguments) {
    if (Connection* connection = engine().network().find(uint32Of(arguments[0]))) {
      connection->fail({ECANCELED, "the connection was closed"});
    }
    return {};
  }

  Napi::Value setReceiveDepth(Arguments arguments) {
    uint32_t depth = 0;
    if (Connection* connection = engine().network().find(uint32Of(arguments[0]))) {
      connection->guard([&] { depth = connection->setReceiveDepth(uint32Of(arguments[1])); });
    }
    return Napi::Value::From(arguments.Env(), depth);
  }

  Napi::Value closeHeap(Arguments arguments) {
    heaps_.erase(uint32Of(arguments[0]));
    return {};
  }

  Napi::Value allocate(Arguments arguments) {
    const int64_t bytes = arguments[1].As<Napi::Number>().Int64Value();
    if (bytes <= 0) throw Failure(EINVAL, "cannot allocate nothing");
    const std::shared_ptr<Memory> memory =
        heaps_[uint32Of(arguments[0])].allocate(static_cast<size_t>(bytes));
    const Napi::ArrayBuffer buffer = expose(arguments.Env(), memory->bytes(), memory);
    return pairOf(arguments.Env(), buffer, keep(memory));
  }

  Napi::Value adopt(Arguments arguments) {
    engine();  // whose end lets go of the reference
    const Bytes bytes = bytesOfArray(arguments[0]);
    auto owner =
        std::make_shared<Napi::ObjectReference>(Napi::Persistent(arguments[0].As<Napi::Object>()));
    return Napi::Value::From(arguments.Env(),
                             keep(std::make_shared<Memory>(bytes, std::move(owner))));
  }

  Napi::Value registerMemory(Arguments arguments) {
    const Napi::Env env = arguments.Env();
    Connection* connection = engine().network().find(uint32Of(arguments[0]));
    if (connection == nullptr) return env.Undefined();
    if (connection->role() != Role::kConnecting) {
      throw Failure(EPERM, "only the side that connected registers memory");
    }
    const std::optional<RemoteBuffer> remote = connection->registerMemory(memoryOf(arguments[1]));
    if (!remote) return env.Undefined();
    return pairOf(env, remote->key, remote->address);
  }

  Napi::Value deregister(Arguments arguments) {
    if (Connection* connection = engine().network().find(uint32Of(arguments[0]))) {
      connection->guard([&] { connection->deregister(uint32Of(arguments[1])); });
    }
    return {};
  }

  Napi::Value revoke(Arguments arguments) {
    memoryOf(arguments[0])->revoke();
    return {};
  }

  Napi::Value discard(Arguments arguments) {
    auto buffer = arguments[1].As<Napi::ArrayBuffer>();
    if (buffer.IsDetached()) return {};  // its contents have moved to another buffer, and stay
    buffer.Detach();
    memoryOf(arguments[0])->discard();
    return {};
  }

  Napi::Value release(Arguments arguments) {
    const auto released = memories_.extract(arguments[0].As<Napi::Number>().Int64Value());
    if (released) released.mapped()->discardAtEnd();
    return {};
  }

  // NOLINTNEXTLINE(*-convert-member-functions-to-static): one kind of method keeps the table simple
  Napi::Value checksum(Arguments arguments) {
    return Napi::Value::From(arguments.Env(), fletcher32(bytesOfArray(arguments[0])));
  }

  // NOLINTNEXTLINE(*-convert-member-functions-to-static): as above
  Napi::Value count(Arguments arguments) {
    const Counters& now = counters();
    Napi::Object counts = Napi::Object::New(arguments.Env());
    counts["mappedReads"] = now.mappedReads;
    counts["bytesStaged"] = now.bytesStaged;
    counts["workRequests"] = now.workRequests;
    counts["receives"] = now.receives;
    counts["completions"] = now.completions;
    counts["registrations"] = now.registrations;
    return counts;
  }

  const std::shared_ptr<MemoryBudget>& budgetOf(const Napi::Value& id) {
    const auto found = budgets_.find(uint32Of(id));
    if (found == budgets_.end()) throw Failure(EINVAL, "no such budget");
    return found->second;
  }

  Napi::Value limitBudget(Arguments arguments) {
    const uint64_t limit = uint64Of(arguments[1]);
    budgets_.erase(uint32Of(arguments[0]));
    if (limit > 0)
      budgets_[uint32Of(arguments[0])] = std::make_shared<MemoryBudget>(MemoryBudget{limit});
    return {};
  }

  Napi::Value chargeBudget(Arguments arguments) {
    MemoryBudget& budget = *budgetOf(arguments[0]);
    const int64_t bytes = arguments[1].As<Napi::Number>().Int64Value();
    if (bytes > static_cast<int64_t>(budget.freeBytes()))
      return Napi::Value::From(arguments.Env(), -1);
    budget.usedBytes += static_cast<uint64_t>(bytes);
    return Napi::Value::From(arguments.Env(), budget.freeBytes());
  }

  Napi::Value createMemoryFile(Arguments arguments) {
    auto file = std::make_shared<MemoryFile>(budgetOf(arguments[0]));
    return Napi::Value::From(arguments.Env(), engine().files().add(std::move(file)));
  }

  Napi::Value closeFile(Arguments arguments) {
    engine().files().close(std::nullopt, uint32Of(arguments[0]));
    return {};
  }

  MemoryFile& memoryFileOf(const Napi::Value& file) {
    return *engine().files().inMemory(uint32Of(file));
  }

  Napi::Value describeMemoryFile(Arguments arguments) {
    const MemoryFile& file = memoryFileOf(arguments[0]);
    return pairOf(arguments.Env(), file.size(), file.usedBytes());
  }

  Napi::Value resizeMemoryFile(Arguments arguments) {
    memoryFileOf(arguments[0]).resize(uint64Of(arguments[1]));
    return {};
  }

  Napi::Value findDataInMemory(Arguments arguments) {
    const DataExtent extent = memoryFileOf(arguments[0]).findData(uint64Of(arguments[1]));
    return pairOf(arguments.Env(), extent.start, extent.end);
  }

  // NOLINTNEXTLINE(*-convert-member-functions-to-static): as above
  Napi::Value findDataOnDisk(Arguments arguments) {
    const DataExtent extent = findData(arguments[0].As<Napi::Number>(), uint64Of(arguments[1]));
    return pairOf(arguments.Env(), extent.start, extent.end);
  }

  // NOLINTNEXTLINE(*-convert-member-functions-to-static): as above
  Napi::Value tryLock(Arguments arguments) {
    const int outcome = flock(arguments[0].As<Napi::Number>(), LOCK_EX | LOCK_NB);
    if (outcome < 0 && errno != EWOULDBLOCK) check(outcome, "cannot lock");
    return Napi::Boolean::New(arguments.Env(), outcome == 0);
  }

  // NOLINTNEXTLINE(*-convert-member-functions-to-static): as above
  Napi::Value startProcess(Arguments arguments) {
    const Napi::Env env = arguments.Env();
    const auto given = arguments[2].As<Napi::Array>();
    std::vector<int> descriptors(given.Length());
    for (uint32_t at = 0; at < given.Length(); at++) descriptors[at] = given.Get(at).ToNumber();
    const auto prepare = [&](pid_t child) {
      arguments[3].As<Napi::Function>().Call({Napi::Value::From(env, child)});
    };
    return Napi::Value::From(
        env, startChild(stringsOf(arguments[0]), stringsOf(arguments[1]), descriptors, prepare));
  }

  // NOLINTNEXTLINE(*-convert-member-functions-to-static): as above
  Napi::Value reapProcess(Arguments arguments) {
    const std::optional<int> status = reapChild(arguments[0].As<Napi::Number>().Int32Value());
    return status ? Napi::Value::From(arguments.Env(), *status) : arguments.Env().Undefined();
  }

  std::unique_ptr<Engine> engine_;
  std::unordered_map<uint32_t, std::shared_ptr<MemoryBudget>> budgets_;
  LoopLink* link_ = nullptr;
  std::unordered_map<int64_t, std::shared_ptr<Memory>> memories_;
  std::unordered_map<uint32_t, Heap> heaps_;
  int64_t lastMemory_ = 0;
};

}  // namespace
}  // namespace dafs

using DafsAddon = dafs::Addon;
NODE_API_ADDON(DafsAddon)
