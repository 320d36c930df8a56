"""A converter's figures from a sine test."""
