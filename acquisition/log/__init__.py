"""Logs on disk: their names, writing and resuming them, and reading them batch by batch."""
