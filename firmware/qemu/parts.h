#ifndef ONEBIT_PARTS_H
#define ONEBIT_PARTS_H

#include "sensor.h"

/* Set up the analogue parts, and describe them. */
sensor_config parts_start(void);

/* A tick has passed. False once the live source has ended. */
bool parts_advance(void);

/* Whether the live source has begun, and not ended. */
bool parts_playing(void);

#endif
