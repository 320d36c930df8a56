"""`calibrate`: measure a front end on a known reference. Only this package sees the reference."""
