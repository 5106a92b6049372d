#include "transport/tcp/frame_reader.h"

#include <algorithm>

#include "base/failure.h"
#include "transport/limits.h"

namespace dafs::tcp {

void FrameReader::filled(size_t bytes) {
  target_ = target_.subspan(bytes);
  if (target_.empty()) sink_.onPayloadEnd(placing_);
}

void FrameReader::consume(ConstBytes input) {
  while (!input.empty()) {
    size_t used = 0;
    if (!target_.empty()) {
      used = std::min(input.size(), target_.size());
      copyBytes(target_.data(), input.first(used));
      filled(used);
    } else if (partial_.empty() && (used = bytesNeeded(input)) <= input.size()) {
      dispatch(input.first(used));
    } else {
      used = std::min(input.size(), bytesNeeded(partial_) - partial_.size());
      partial_.insert(partial_.end(), input.data(), input.data() + used);
      if (partial_.size() == bytesNeeded(partial_)) {
        dispatch(partial_);
        partial_.clear();
      }
    }
    input = input.subspan(used);
  }
}

// How much of the frame that begins with `start` must be at hand before it is dispatched.
size_t FrameReader::bytesNeeded(ConstBytes start) const {
  if (start.size() < sizeof(FrameHeader)) return sizeof(FrameHeader);
  const auto header = load<FrameHeader>(start.data());
  validate(header);
  return sizeof header + (header.kind() == FrameKind::kMessage ? header.length() : 0);
}

void FrameReader::validate(const FrameHeader& header) const {
  if (!greeted_) {
    if (header.kind() != FrameKind::kHello || header.key != kTransportMagic) {
      throw Failure(EPROTO, "the peer does not speak DAFS");
    }
    if (header.address != kTransportVersion) {
      throw Failure(EPROTONOSUPPORT, "the peer uses version " + std::to_string(header.address) +
                                         " of the TCP framing, which this release does not know");
    }
    return;
  }
  if (header.kind() < FrameKind::kMessage || header.kind() > FrameKind::kReadResponse) {
    throw Failure(EPROTO, "the peer sent a frame of an unknown kind");
  }
  if (header.length() >
      (header.kind() == FrameKind::kMessage ? kMaxMessageBytes : kMaxTransferBytes)) {
    throw Failure(EMSGSIZE, "the peer sent a frame that is too long");
  }
}

void FrameReader::dispatch(ConstBytes frame) {
  const auto header = load<FrameHeader>(frame.data());
  switch (header.kind()) {
    case FrameKind::kHello:
      greeted_ = true;
      return;
    case FrameKind::kMessage:
      return sink_.onMessage(frame.subspan(sizeof header));
    case FrameKind::kReadRequest:
      return sink_.onReadRequest(header.buffer());
    case FrameKind::kWrite:
    case FrameKind::kReadResponse:
      placing_ = header;
      target_ = sink_.onPayloadStart(header);
      return filled(0);
  }
}

}  // namespace dafs::tcp
