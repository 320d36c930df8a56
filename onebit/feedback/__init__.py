"""What work tells its caller: notices, progress, and text that is safe to show."""
