#ifndef ONEBIT_PARTS_H
#define ONEBIT_PARTS_H

#include "sensor.h"

/* Set up the analogue parts, and describe them. */
sensor_config parts_start(void);

#endif
