/* Time on a POSIX host: a live source's sample clock, and a line that takes as long as a real one. */
#ifndef ONEBIT_CLOCK_H
#define ONEBIT_CLOCK_H

#include <stdint.h>

/* `tick` stands for a timer's interrupt, `rate` times a second. */
void clock_start(uint32_t rate, void (*tick)(void));

/* Let time pass, with every tick that falls in it. */
void clock_wait(int64_t microseconds);

#endif
