"""The command line: it parses, calls a function of `onebit`, and prints."""
