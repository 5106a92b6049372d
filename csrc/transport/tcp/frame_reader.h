#pragma once

#include <vector>

#include "base/pinned.h"
#include "transport/tcp/frame.h"

namespace dafs::tcp {

// Cuts a byte stream into frames, however it is split. Does no I/O. Throws Failure for a bad frame.
class FrameReader {
 public:
  class Sink : Pinned {
   public:
    virtual ~Sink() = default;
    virtual void onMessage(ConstBytes message) = 0;
    virtual void onReadRequest(const RemoteBuffer& buffer) = 0;
    // Where the payload of a write or read response goes: exactly header.length() bytes.
    virtual Bytes onPayloadStart(const FrameHeader& header) = 0;
    virtual void onPayloadEnd(const FrameHeader& header) = 0;
  };

  explicit FrameReader(Sink& sink) : sink_(sink) {}

  // Where the next bytes of the stream belong, if that is known: receive straight into it, and
  // report how many came with filled().
  [[nodiscard]] Bytes target() const { return target_; }
  void filled(size_t bytes);
  void consume(ConstBytes input);

 private:
  [[nodiscard]] size_t bytesNeeded(ConstBytes start) const;
  void validate(const FrameHeader& header) const;
  void dispatch(ConstBytes frame);

  Sink& sink_;
  bool greeted_ = false;
  std::vector<std::byte> partial_;  // the start of a header or message
  FrameHeader placing_;
  Bytes target_;
};

}  // namespace dafs::tcp
