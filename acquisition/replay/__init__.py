"""What a replay needs for any kind of converter: a live sensor, and how it differs from a log."""
