"""The end that holds the signal. It imports nothing of the controller, and no solver."""
