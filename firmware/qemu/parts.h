#ifndef ONEBIT_PARTS_H
#define ONEBIT_PARTS_H

#include "sensor.h"

/* Set up the analogue parts, and describe them. */
sensor_config parts_start(void);

/* A sample period has passed. False once the live source has ended. */
bool parts_advance(void);

#endif
