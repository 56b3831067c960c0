"""What a steward calls a study, and what the ledger calls the steward."""

import getpass

from study_protocol.base.errors import InputError
from study_protocol.base.labels import has_control_characters

LABEL = 8  # characters of a study's digest
_LONGEST_NAME = 100


def study_name(title: str | None, digest: str, longest: int = 80) -> str:
    """Name a study by its title, with the label that tells equal titles apart.

    >>> study_name("Aspirin", "9a04cfbb51"), study_name(None, "9a04cfbb51")
    ('"Aspirin" (9a04cfbb)', '9a04cfbb')
    """
    if not title:
        return digest[:LABEL]
    shown = title if len(title) <= longest else f"{title[: longest - 3]}..."
    return f'"{shown}" ({digest[:LABEL]})'


def declared_name(name: str) -> str:
    """Return the name that a steward gave, tidied, or raise `InputError` if it cannot be one."""
    name = " ".join(name.split())
    if len(name) > _LONGEST_NAME or has_control_characters(name):
        raise InputError(
            f"Not approved: give the name of who approves in at most {_LONGEST_NAME} printable "
            "characters."
        )
    return name


def account_name() -> str:
    """Return the name of the account that runs this, or "" if it has none that can be stored."""
    try:
        return declared_name(getpass.getuser())
    except (OSError, KeyError, ImportError, InputError):
        return ""
