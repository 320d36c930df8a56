"""The loop in one process, and the parts of it that users can call."""
