"""Searches: the sensor chooses the thresholds, and this end follows its decisions."""
