"""The HTML report on one or several logs."""
