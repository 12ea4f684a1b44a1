/* Counts each thread's ticks of processor time, and those at which it holds Python's global lock. */
#include <signal.h>
#include <stddef.h>
#include <sys/time.h>

static __thread volatile long counts[2] __attribute__((tls_model("initial-exec")));
static int (*holds_lock)(void);

static void tick(int signal) {
    counts[0]++;
    counts[1] += holds_lock();
}

long ticks(int with_lock) { return counts[with_lock]; }

void start(int (*check)(void)) {
    struct sigaction action = {.sa_handler = tick, .sa_flags = SA_RESTART};
    struct itimerval every = {{0, 1000}, {0, 1000}};
    holds_lock = check;
    sigaction(SIGPROF, &action, NULL);
    setitimer(ITIMER_PROF, &every, NULL);
}

void stop(void) {
    struct itimerval never = {{0, 0}, {0, 0}};
    setitimer(ITIMER_PROF, &never, NULL);
}
