/* Counts the ticks of processor time, and those at which the running thread holds Python's global lock. */
#include <signal.h>
#include <stddef.h>
#include <sys/time.h>

volatile long ticks, ticks_with_lock;
static int (*holds_lock)(void);

static void tick(int signal) {
    ticks++;
    ticks_with_lock += holds_lock();
}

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
