// A FUSE file system that passes through to a directory, and misbehaves on request.
//
//   slow-disk BACKING MOUNT
//
// While BACKING/.stall exists, reads, writes and syncs of files named slow* wait. Each prints a
// line with its position first, such as "4096 read /slow". One of them goes on for each time that
// BACKING/.pass is made. While BACKING/.fail exists, every sync fails with EIO.
#define FUSE_USE_VERSION 31
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static int backing = -1;

static const char* inside(const char* path) { return path[1] == '\0' ? "." : path + 1; }

static int outcome(ssize_t result) { return result < 0 ? -errno : (int)result; }

static int exists(const char* name) { return faccessat(backing, name, F_OK, 0) == 0; }

static void stall(const char* call, const char* path, off_t at) {
  if (strncmp(path, "/slow", strlen("/slow")) != 0 || !exists(".stall")) return;
  dprintf(STDOUT_FILENO, "%lld %s %s\n", (long long)at, call, path);
  while (exists(".stall") && unlinkat(backing, ".pass", 0) < 0) usleep(5000);
}

static void* onInit(struct fuse_conn_info* connection, struct fuse_config* config) {
  (void)connection;
  config->use_ino = 1;
  config->direct_io = 1;
  dprintf(STDOUT_FILENO, "ready\n");
  return NULL;
}

static int onGetAttributes(const char* path, struct stat* status, struct fuse_file_info* file) {
  (void)file;
  return outcome(fstatat(backing, inside(path), status, AT_SYMLINK_NOFOLLOW));
}

static int onCreate(const char* path, mode_t mode, struct fuse_file_info* file) {
  const int fd = openat(backing, inside(path), file->flags, mode);
  file->fh = (uint64_t)fd;
  return fd < 0 ? -errno : 0;
}

static int onOpen(const char* path, struct fuse_file_info* file) { return onCreate(path, 0, file); }

static int onRead(const char* path, char* data, size_t size, off_t at,
                  struct fuse_file_info* file) {
  stall("read", path, at);
  return outcome(pread((int)file->fh, data, size, at));
}

static int onWrite(const char* path, const char* data, size_t size, off_t at,
                   struct fuse_file_info* file) {
  stall("write", path, at);
  return outcome(pwrite((int)file->fh, data, size, at));
}

static int onTruncate(const char* path, off_t size, struct fuse_file_info* file) {
  (void)path;
  return file == NULL ? -ENOSYS : outcome(ftruncate((int)file->fh, size));
}

static int onSync(const char* path, int dataOnly, struct fuse_file_info* file) {
  (void)dataOnly;
  stall("sync", path, 0);
  return exists(".fail") ? -EIO : outcome(fsync((int)file->fh));
}

static int onRelease(const char* path, struct fuse_file_info* file) {
  (void)path;
  return outcome(close((int)file->fh));
}

int main(int count, char** arguments) {
  static const struct fuse_operations operations = {
      .init = onInit,
      .getattr = onGetAttributes,
      .create = onCreate,
      .open = onOpen,
      .read = onRead,
      .write = onWrite,
      .truncate = onTruncate,
      .fsync = onSync,
      .release = onRelease,
  };
  if (count != 3) return 2;
  backing = open(arguments[1], O_RDONLY | O_DIRECTORY);
  char* options[] = {arguments[0], "-f", "-o", "max_threads=256,max_idle_threads=256",
                     arguments[2]};
  return fuse_main(5, options, &operations, NULL);
}
