"""Work with real parts: captures, calibration, sine tests, golden vectors and replay."""
