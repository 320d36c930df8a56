"""What a log alone gives: an estimate, its facts, and its raw decisions."""
