"""The two ends of the loop: the sensor and the controller, and the decoder of their log."""
