"""The I/O around the two state machines: ZeroMQ, and the serial bridge."""
