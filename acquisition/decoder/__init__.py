"""Estimates from a log alone."""
