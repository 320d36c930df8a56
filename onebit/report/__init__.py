"""Pictures of an acquisition: the HTML report, and `Result.plot`."""
