"""Differential privacy for a source's participants. docs/differential-privacy.md argues it."""
