// Feeds a stream to FrameReader and RegionTable in pieces of any size. They must report the same
// frames, place the same bytes and fail with the same error as a model that sees the stream whole.
#include <algorithm>
#include <array>
#include <string>

#include "choices.h"
#include "transport/limits.h"
#include "transport/region_table.h"
#include "transport/tcp/frame_reader.h"

namespace dafs::fuzz {
namespace {

using tcp::FrameHeader;
using tcp::FrameKind;

// By key. Key 0 is not registered: it is where read responses go.
constexpr std::array<size_t, 5> kRegionBytes{40, 0, 1, 100, 20000};
constexpr size_t kMaxStreamBytes = 64 * kKiB;

// All that a stream did.
struct Outcome {
  Outcome() {
    for (const size_t bytes : kRegionBytes) regions.emplace_back(bytes, '\0');
  }

  Bytes region(uint32_t key) { return std::as_writable_bytes(std::span(regions[key])); }

  void note(FrameKind kind, ConstBytes bytes) {
    std::string& event = events.emplace_back(bytes.size() + 1, static_cast<char>(kind));
    copyBytes(std::as_writable_bytes(std::span(event)).data(), bytes);
  }

  std::vector<std::string> regions;
  std::vector<std::string> events;
  int error = 0;
};

// Uses the reader as TcpConnection does, on a connection that always awaits a read of 40 bytes.
class Receiver final : tcp::FrameReader::Sink {
 public:
  explicit Receiver(Outcome& outcome) : outcome_(outcome), reader_(*this) {
    for (uint32_t key = 1; key < kRegionBytes.size(); key++) {
      regions_.add(key, {outcome.region(key), nullptr});
    }
  }

  void receive(ConstBytes piece, bool inPlace) {
    const size_t placed = inPlace ? std::min(piece.size(), reader_.target().size()) : 0;
    copyBytes(reader_.target().data(), piece.first(placed));
    if (placed > 0) reader_.filled(placed);
    // A copy, so that ASan sees a read past the piece, or a pointer that is kept into it.
    std::string rest(piece.size() - placed, '\0');
    copyBytes(std::as_writable_bytes(std::span(rest)).data(), piece.subspan(placed));
    reader_.consume(bytesOfText(rest));
  }

 private:
  void onMessage(ConstBytes message) override { outcome_.note(FrameKind::kMessage, message); }
  void onReadRequest(const RemoteBuffer& buffer) override {
    outcome_.note(FrameKind::kReadRequest, regions_.resolve(buffer).bytes);
  }
  Bytes onPayloadStart(const FrameHeader& header) override {
    if (header.kind() == FrameKind::kWrite) return regions_.resolve(header.buffer()).bytes;
    if (header.length() != kRegionBytes[0]) throw Failure(EPROTO, "not asked for");
    return outcome_.region(0);
  }
  void onPayloadEnd(const FrameHeader& header) override {
    outcome_.note(header.kind(), bytesOf(header));
  }

  Outcome& outcome_;
  RegionTable regions_;
  tcp::FrameReader reader_;
};

// The error that a header after the greeting must cause, or 0.
int refusalOf(const FrameHeader& header) {
  switch (header.kind()) {
    case FrameKind::kMessage:
      return header.length() > kMaxMessageBytes ? EMSGSIZE : 0;
    case FrameKind::kReadResponse:
      if (header.length() > kMaxTransferBytes) return EMSGSIZE;
      return header.length() == kRegionBytes[0] ? 0 : EPROTO;
    case FrameKind::kWrite:
    case FrameKind::kReadRequest:
      if (header.length() > kMaxTransferBytes) return EMSGSIZE;
      if (header.key == 0 || header.key >= kRegionBytes.size()) return EFAULT;
      return isInside(header.address, header.length(), kRegionBytes[header.key]) ? 0 : EFAULT;
    default:
      return EPROTO;
  }
}

int runModel(ConstBytes stream, Outcome& outcome) {
  const auto take = [&](size_t bytes) {
    const ConstBytes taken = stream.first(std::min(bytes, stream.size()));
    stream = stream.subspan(taken.size());
    return taken;
  };
  if (stream.size() < sizeof(FrameHeader)) return 0;
  const auto hello = load<FrameHeader>(take(sizeof(FrameHeader)).data());
  if (hello.kind() != FrameKind::kHello || hello.key != kTransportMagic) return EPROTO;
  if (hello.address != kTransportVersion) return EPROTONOSUPPORT;

  while (stream.size() >= sizeof(FrameHeader)) {
    const auto header = load<FrameHeader>(take(sizeof(FrameHeader)).data());
    const FrameKind kind = header.kind();
    if (const int error = refusalOf(header)) return error;
    if (kind == FrameKind::kReadRequest) {
      outcome.note(kind, outcome.region(header.key).subspan(header.address, header.length()));
      continue;
    }
    const ConstBytes payload = take(header.length());
    if (kind == FrameKind::kReadResponse) copyBytes(outcome.region(0).data(), payload);
    if (kind == FrameKind::kWrite) {
      copyBytes(outcome.region(header.key).data() + header.address, payload);
    }
    if (payload.size() < header.length()) break;
    outcome.note(kind, kind == FrameKind::kMessage ? payload : bytesOf(header));
  }
  return 0;
}

FrameHeader chooseHeader(Choices& choices) {
  const auto kind = static_cast<FrameKind>(choices.upTo(6));
  const uint32_t key = choices.upTo(kRegionBytes.size());
  const size_t size = kRegionBytes[key % kRegionBytes.size()];
  const uint64_t address = choices.around(size);
  const std::array<uint64_t, 4> limits{size - address, kMaxMessageBytes, kMaxTransferBytes, size};
  const uint64_t length = choices.around(choices.PickValueInArray(limits));
  return FrameHeader::of(kind, {address, static_cast<uint32_t>(length), key});
}

// Frames that are right or nearly so, with raw input between them.
std::string chooseStream(Choices& choices) {
  std::string stream;
  const auto append = [&](ConstBytes bytes) {
    stream.append(static_cast<const char*>(static_cast<const void*>(bytes.data())), bytes.size());
  };
  if (choices.upTo(7) != 7) {
    append(bytesOf(FrameHeader::of(FrameKind::kHello, {kTransportVersion, 0, kTransportMagic})));
  }
  while (choices.any() && stream.size() < kMaxStreamBytes) {
    if (choices.upTo(7) == 7) {
      stream += choices.ConsumeBytesAsString(choices.upTo(255));
      continue;
    }
    const FrameHeader header = chooseHeader(choices);
    append(bytesOf(header));
    if (header.kind() == FrameKind::kReadRequest) continue;
    append(choices.filler(std::min<size_t>(header.length(), kMaxStreamBytes)));
  }
  return stream;
}

void run(Choices& choices) {
  std::array<size_t, 4> pieceBytes{};
  for (size_t& bytes : pieceBytes) bytes = 1 + choices.upTo(choices.ConsumeBool() ? 40 : 65535);
  const uint32_t inPlace = choices.upTo(255);
  const std::string whole = chooseStream(choices);
  ConstBytes stream = bytesOfText(whole);

  Outcome expected;
  expected.error = runModel(stream, expected);

  Outcome actual;
  Receiver receiver(actual);
  actual.error = errorOf([&] {
    for (size_t turn = 0; !stream.empty(); turn++) {
      // The pieces grow, so that a long stream is not also a slow one.
      const size_t bytes = std::min(stream.size(), pieceBytes[turn % 4] << (turn / 32));
      receiver.receive(stream.first(bytes), (inPlace >> (turn % 8) & 1) != 0);
      stream = stream.subspan(bytes);
    }
  });

  invariant(actual.error == expected.error, "a stream fails as the model says");
  invariant(actual.events == expected.events, "frames arrive whole and in order");
  invariant(actual.regions == expected.regions, "bytes land where they were sent, and only there");
}

}  // namespace
}  // namespace dafs::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  dafs::fuzz::Choices choices(data, size);
  dafs::fuzz::run(choices);
  return 0;
}
