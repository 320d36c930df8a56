"""The end that chooses the thresholds: its state machine, session and schedule."""
