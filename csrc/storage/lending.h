#pragma once

#include "storage/disk_file.h"

// What a file has to do with references: see transport/references.h.
namespace dafs {

// A descriptor of its own for a peer, which can only read. It may wait. Throws Failure.
std::shared_ptr<DiskFile> openView(const DiskFile& file);
// What openView gave the peer. Throws Failure.
std::shared_ptr<DiskFile> adoptView(Descriptor received);
// Nothing if the view has been withdrawn, also meanwhile, or if the data is not cached.
std::optional<IoResult> readView(Views& views, uint32_t key, uint32_t token, File& file,
                                 uint64_t position, Bytes into);

// Lends a copy of what is cached from `position` on. Nothing if that is nothing. Throws Failure.
std::optional<RemoteBuffer> lendCopy(Copies& copies, File& file, uint64_t position, size_t length);
// Whether the file still has just these bytes there.
bool copyHolds(ConstBytes copy, File& file, uint64_t position);

}  // namespace dafs
