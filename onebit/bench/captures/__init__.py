"""Logs from what a bench recorded, or from an export."""
