"""Quote the words of a command that a message suggests, so that the user can paste it."""

import re
import shlex
import sys

_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:./\\-]+")
# The Command Prompt or PowerShell acts on these even between quotes, and no escape suits both.
_ACTIVE_ON_WINDOWS = re.compile(r'["`“”„]|\$(?![\\ ]|$)|%(?=.*%)')


def quoted(*words: object) -> str:
    """Join paths, names and options as this system's shell reads them back.

    On Windows, a character that cannot be quoted safely is shown as a question mark.
    """
    return " ".join(map(_for_windows if sys.platform == "win32" else shlex.quote, map(str, words)))


def _for_windows(word: str) -> str:
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    inert = _ACTIVE_ON_WINDOWS.sub("?", word)
    last_backslashes = inert[len(inert.rstrip("\\")) :]  # undoubled, they would escape the quote
    return f'"{inert}{last_backslashes}"'
