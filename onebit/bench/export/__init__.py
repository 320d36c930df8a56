"""Golden vectors from a log, for firmware and logic to be checked against."""
