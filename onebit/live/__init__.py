"""The live system: a controller and its sensors, joined over ZeroMQ."""
