"""The one error of this package, and the base of all, which must live in the lowest layer."""


class VeilsurvError(Exception):
    """Base of every error that veilsurv raises on purpose."""


class SecureAggError(VeilsurvError):
    """A step was refused. The text is fixed: it never holds a value, a key or a peer's bytes."""
