#define _DEFAULT_SOURCE
#include "clock.h"

#include <time.h>
#include <unistd.h>

static void (*interrupt)(void);
static int64_t ticks_a_second, began, ticks;

static int64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * INT64_C(1000000) + time.tv_nsec / 1000;
}

void clock_start(uint32_t rate, void (*tick)(void))
{
    ticks_a_second = rate, interrupt = tick, began = now(), ticks = 0;
}

void clock_wait(int64_t microseconds)
{
    for (int64_t end = now() + microseconds;;) {
        for (int64_t due = (now() - began) * ticks_a_second / 1000000; ticks < due; ticks++)
            interrupt();
        int64_t left = end - now();
        if (left <= 0)
            return;
        usleep((useconds_t)(left < 1000 ? left : 1000));
    }
}
