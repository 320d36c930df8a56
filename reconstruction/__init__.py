"""Arrays in, arrays out: dictionaries, the paper's algorithms and the other estimators."""
