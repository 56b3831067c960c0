"""Errors, limits, records and files: what everything else is built from."""
