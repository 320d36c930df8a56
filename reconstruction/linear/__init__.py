"""The `linear` method, and `linear-int`, its twin in integers."""
