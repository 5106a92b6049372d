#pragma once

// Keeps a program from closing or replacing the library's descriptors under it.
namespace dafs::preload {

bool mayClose(int fd) noexcept;

// The program is about to put a file of its own at this number.
void makeWayAt(int fd) noexcept;

// As close_range(2), by calling `close` for each stretch that has none of ours.
int closeAround(unsigned first, unsigned last, unsigned flags,
                int (*close)(unsigned first, unsigned last, unsigned flags));

}  // namespace dafs::preload
