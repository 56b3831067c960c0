"""The one error of this package."""


class SecureAggError(Exception):
    """A step was refused. The text is fixed: it never holds a value, a key or a peer's bytes."""
