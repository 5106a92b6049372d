// The DAFS paper's micro-benchmark, through the systems that we compare with.
//
//   peer memcpy|pread|pwrite FILE BLOCK 1 SECONDS WARM_UP_SECONDS
//   peer nfs-read|nfs-write URL BLOCK DEPTH SECONDS WARM_UP_SECONDS
//   peer nfs-get|nfs-put URL            a whole file, to standard output or from standard input
//
// FILE is as lib/cli/bench/blocks.ts has it. Prints one JSON line, as lib/cli/bench/meter.ts would.
#include <fcntl.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#include <nfsc/libnfs.h>

enum { PAGE = 4096, SAMPLE_EVERY = 16, MAX_SAMPLES = 1 << 20, STREAM_BYTES = 256 * 1024 };

// One of the calls that are kept in flight.
struct call {
  char* buffer;
  uint64_t offset;
  double started;  // 0 unless this call's latency is sampled
};

static uint64_t block, blocks, begun, done, seed = 88172645463325252ULL;
static int in_flight, stopping, writing, fd = -1;
static const struct call* latest;
static const char* map;
static struct nfs_context* nfs;
static struct nfsfh* remote;
static double samples[MAX_SAMPLES];
static size_t sampled;

static void die(const char* what, const char* why) {
  (void)fprintf(stderr, "peer: %s: %s\n", what, why);
  _Exit(1);
}

static double seconds_on(clockid_t clock) {
  struct timespec t;
  clock_gettime(clock, &t);
  return (double)t.tv_sec + (double)t.tv_nsec / 1e9;
}

static void begin(struct call* call) {
  seed ^= seed << 13, seed ^= seed >> 7, seed ^= seed << 17;
  call->offset = seed % blocks * block;
  for (uint64_t at = 0; writing && at < block; at += PAGE) {
    const uint32_t page = (call->offset + at) / PAGE;
    memcpy(call->buffer + at, &page, sizeof page);
    memcpy(call->buffer + at + PAGE - sizeof page, &page, sizeof page);
  }
  latest = call;
  call->started = ++begun % SAMPLE_EVERY ? 0 : seconds_on(CLOCK_MONOTONIC);
}

static void finish(const struct call* call) {
  uint32_t first = 0;
  uint32_t last = 0;
  memcpy(&first, call->buffer, sizeof first);
  memcpy(&last, call->buffer + block - sizeof last, sizeof last);
  if (first != call->offset / PAGE || last != (call->offset + block) / PAGE - 1)
    die("read", "wrong data");
  if (call->started != 0 && sampled < MAX_SAMPLES)
    samples[sampled++] = seconds_on(CLOCK_MONOTONIC) - call->started;
  done++;
}

static void on_done(int count, struct nfs_context* context, void* data, void* private_data);

static void submit(struct call* call) {
  begin(call);
  if (writing ? nfs_pwrite_async(nfs, remote, call->offset, block, call->buffer, on_done, call)
              : nfs_pread_async(nfs, remote, call->offset, block, on_done, call))
    die("submit", nfs_get_error(nfs));
}

static void on_done(int count, struct nfs_context* context, void* data, void* private_data) {
  struct call* call = private_data;
  if (count != (int)block) die("transfer", nfs_get_error(context));
  if (!writing) memcpy(call->buffer, data, block);  // libnfs lends its buffer only for the callback
  finish(call);
  if (stopping)
    in_flight--;
  else
    submit(call);
}

static void run_nfs(struct call* calls, int depth, double end) {
  for (stopping = 0; in_flight < depth; in_flight++) submit(&calls[in_flight]);
  while (in_flight) {
    struct pollfd ready = {nfs_get_fd(nfs), (short)nfs_which_events(nfs), 0};
    if (poll(&ready, 1, 5000) <= 0 || nfs_service(nfs, ready.revents))
      die("service", nfs_get_error(nfs));
    stopping = seconds_on(CLOCK_MONOTONIC) > end;
  }
}

static void run_local(struct call* call, double end) {
  while (seconds_on(CLOCK_MONOTONIC) < end) {
    for (int i = 0; i < 64; i++) {
      begin(call);
      if (map)
        memcpy(call->buffer, map + call->offset, block);
      else if ((writing ? pwrite(fd, call->buffer, block, (off_t)call->offset)
                        : pread(fd, call->buffer, block, (off_t)call->offset)) != (ssize_t)block)
        die("transfer", "too short");
      __asm__ volatile("" : : "r"(call->buffer) : "memory");
      finish(call);
    }
  }
}

static void run(struct call* calls, int depth, double seconds) {
  double end = seconds_on(CLOCK_MONOTONIC) + seconds;
  done = sampled = 0;
  if (nfs)
    run_nfs(calls, depth, end);
  else
    run_local(calls, end);
}

static uint64_t open_nfs(const char* target, int creates) {
  nfs = nfs_init_context();
  struct nfs_url* url = nfs_parse_url_full(nfs, target);
  struct nfs_stat_64 status = {0};
  if (!url || nfs_mount(nfs, url->server, url->path) ||
      (creates ? nfs_creat(nfs, url->file, 0644, &remote)
               : nfs_open(nfs, url->file, writing ? O_RDWR : O_RDONLY, &remote)) ||
      nfs_fstat64(nfs, remote, &status))
    die(target, nfs_get_error(nfs));
  return status.nfs_size;
}

static uint64_t open_local(const char* path, int mapped) {
  struct stat status = {0};
  fd = open(path, (writing ? O_RDWR : O_RDONLY) | O_CLOEXEC);
  if (fd < 0 || fstat(fd, &status)) die(path, "cannot open");
  if (mapped) map = mmap(NULL, status.st_size, PROT_READ, MAP_SHARED | MAP_POPULATE, fd, 0);
  if (map == MAP_FAILED) die(path, "cannot map");
  return status.st_size;
}

static int by_value(const void* a, const void* b) {
  return (*(const double*)a > *(const double*)b) - (*(const double*)a < *(const double*)b);
}

static void check_last_write(void) {
  char* found = malloc(block);
  if (nfs ? nfs_fsync(nfs, remote) : fsync(fd)) die("sync", "failed");
  const ssize_t count = nfs ? nfs_pread(nfs, remote, latest->offset, block, found)
                            : pread(fd, found, block, (off_t)latest->offset);
  if (count != (ssize_t)block || memcmp(found, latest->buffer, block) != 0)
    die("write", "wrong data");
  free(found);
}

static void stream(const char* target, int puts) {
  static char buffer[STREAM_BYTES];
  open_nfs(target, puts);
  for (int count = 1; count > 0;) {
    count = puts ? (int)fread(buffer, 1, sizeof buffer, stdin)
                 : nfs_read(nfs, remote, sizeof buffer, buffer);
    if (count < 0 || (count > 0 && count != (puts ? nfs_write(nfs, remote, count, buffer)
                                                  : (int)fwrite(buffer, 1, count, stdout))))
      die(target, nfs_get_error(nfs));
  }
  if (puts && nfs_fsync(nfs, remote)) die(target, nfs_get_error(nfs));
}

int main(int argc, char** argv) {
  if (argc == 3) {
    stream(argv[2], strcmp(argv[1], "nfs-put") == 0);
    return 0;
  }
  if (argc != 7) die("usage", "peer WAY TARGET [BLOCK DEPTH SECONDS WARM_UP_SECONDS]");
  block = strtoull(argv[3], NULL, 10);
  int depth = (int)strtol(argv[4], NULL, 10);
  if (block < PAGE || depth < 1) die("usage", "BLOCK must be at least 4096, and DEPTH at least 1");
  writing = strstr(argv[1], "write") != NULL;
  uint64_t size = strncmp(argv[1], "nfs", 3) == 0
                      ? open_nfs(argv[2], 0)
                      : open_local(argv[2], strcmp(argv[1], "memcpy") == 0);
  blocks = size / block;
  struct call* calls = calloc(depth, sizeof *calls);
  for (int i = 0; i < depth; i++)
    calls[i].buffer = memset(aligned_alloc(PAGE, block), getpid(), block);

  run(calls, depth, strtod(argv[6], NULL));
  double start = seconds_on(CLOCK_MONOTONIC);
  double cpu = seconds_on(CLOCK_PROCESS_CPUTIME_ID);
  run(calls, depth, strtod(argv[5], NULL));
  double wall = seconds_on(CLOCK_MONOTONIC) - start;
  cpu = seconds_on(CLOCK_PROCESS_CPUTIME_ID) - cpu;

  if (writing) check_last_write();
  qsort(samples, sampled, sizeof *samples, by_value);
  printf("{\"perSecond\":%f,\"cpuUs\":%f,\"medianUs\":%f,\"p99Us\":%f}\n", (double)done / wall,
         cpu * 1e6 / (double)done, samples[sampled / 2] * 1e6, samples[sampled * 99 / 100] * 1e6);
  for (int i = 0; i < depth; i++) free(calls[i].buffer);
  free(calls);
}
