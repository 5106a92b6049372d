// Uses the file that it is given in ways that only C can, and exits with the number of faults.
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

enum { kSignals = 300, kBlocks = 64 };

static int file;
static volatile sig_atomic_t signals;
static volatile sig_atomic_t faults;

static void check(int fd) {
  char digits[4];
  if (pread(fd, digits, sizeof digits, 3) != sizeof digits || memcmp(digits, "3456", 4) != 0) {
    faults++;
  }
}

// It may interrupt malloc, or another read.
static void onAlarm(int number) {
  (void)number;
  check(file);
  signals++;
}

static void* readForEver(void* unused) {
  for (;;) check(file);
  return unused;
}

static void setTimer(long microseconds) {
  const struct itimerval timer = {{0, microseconds}, {0, microseconds}};
  setitimer(ITIMER_REAL, &timer, NULL);
}

int main(int count, char** words) {
  if (count != 2) return 1;
  file = open(words[1], O_RDONLY);
  pthread_t thread;
  if (pthread_create(&thread, NULL, readForEver, NULL) != 0) return 1;
  usleep(10000);
  pthread_cancel(thread);
  pthread_join(thread, NULL);

  const struct sigaction action = {.sa_handler = onAlarm, .sa_flags = SA_RESTART};
  sigaction(SIGALRM, &action, NULL);
  setTimer(1000);
  void* volatile blocks[kBlocks] = {0};
  for (size_t round = 0; signals < kSignals; round++) {
    free(blocks[round % kBlocks]);
    blocks[round % kBlocks] = malloc(2000 + round % 9000);
    if (round % 100 == 0) check(file);
  }
  setTimer(0);
  for (size_t index = 0; index < kBlocks; index++) free(blocks[index]);
  return faults;
}
