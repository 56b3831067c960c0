"""Check a kit, then open the steward's page or run a command. The kit's launchers call this.

Its arguments are the kit's folder, one of `page`, `check` and `command`, and whatever the user gave
to the launcher. It imports no library until the kit's files have been checked.
"""

import hashlib
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from veilsurv import cli
from veilsurv.kit import hashes

_MOST_SHOWN = 10


class KitError(Exception):
    """The kit must not be used as it is."""


def _passed_mark(kit: Path) -> Path:
    """Return the file that says that this copy of the kit has passed its check.

    It is outside the kit, which may be read-only. A kit that is moved, replaced or unzipped again
    has another mark, and so has each user.
    """
    state = []
    with suppress(OSError):
        found = (kit / hashes.LIST).stat()
        state = [hashes.sha256(kit / hashes.LIST), found.st_ino, found.st_ctime_ns]
    name = hashlib.sha256(ascii([str(kit), state]).encode()).hexdigest()[:32]
    return Path.home() / ".veilsurv" / "checked-kits" / name


def check_files(kit: Path) -> None:
    """Raise `KitError` unless the kit's files are those of its list, and remember the outcome."""
    cli.say("Checking the kit's files. This can take a few minutes.")
    mark = _passed_mark(kit)
    if found := list(hashes.differences(kit)):
        with suppress(OSError):
            mark.unlink()
        if len(found) > _MOST_SHOWN:
            found[_MOST_SHOWN:] = [f"... and {len(found) - _MOST_SHOWN:,} more."]
        listed = "".join(f"\n  - {sentence}" for sentence in found)
        raise KitError(
            f"The kit in {kit} is not as it was built:{listed}\nDelete that folder and unzip the "
            "kit again; your site is not in it. If this happens again, ask your IT department "
            "whether a virus scanner removes files."
        )
    with suppress(OSError):  # without the mark, the next start checks again
        mark.parent.parent.mkdir(mode=0o700, exist_ok=True)
        mark.parent.mkdir(exist_ok=True)
        mark.touch()
    cli.say(f"All files match the list. The kit's fingerprint: {hashes.sha256(kit / hashes.LIST)}")


def check_encryption() -> None:
    """Raise `KitError` unless the encryption loads and passes its self-test on this machine."""
    try:
        from secure_agg import SecureAggError, self_test
    except (ImportError, OSError) as error:
        raise KitError(
            f"A library of the kit does not load: {error}\nAsk your IT department whether programs "
            "may run from this folder, and show them the kit's README.txt."
        ) from None
    try:
        self_test()
    except SecureAggError:
        raise KitError(
            "The encryption failed its self-test, so this machine must not take part with this "
            "kit. Tell whoever gave it to you."
        ) from None
    cli.say("The encryption passed its self-test.")


def page_command(kit: Path, words: Sequence[str]) -> list[str]:
    """Return the command that opens the page. `words` may name a folder, and then options.

    The usual folder is not in Documents, which is often copied to a cloud: it holds the keys.
    """
    if words and not words[0].startswith("-"):
        site, options = Path(words[0]).resolve(), words[1:]
    else:
        site, options = Path.home().resolve() / "veilsurv-site", words
    if site.is_relative_to(kit):
        raise KitError(
            f"The site's folder {site} is inside the kit, where a new kit would lose it. Choose a "
            "folder elsewhere, or give the kit a folder of its own."
        )
    cli.say(f"Your site's folder is {site}")
    return ["site", "page", str(site), *options]


def main(arguments: Sequence[str]) -> int:
    """Do what a launcher asks, and return the exit code."""
    folder, action, *words = arguments
    kit = Path(folder).resolve()
    try:
        if action == "check" or not os.path.exists(_passed_mark(kit)):
            check_files(kit)
        if action != "command":  # a command that encrypts runs the self-test itself
            check_encryption()
        if action == "page":
            words = page_command(kit, words)
    except KitError as error:
        cli.say(f"veilsurv: {error}")
        return 1
    except KeyboardInterrupt:
        cli.say("veilsurv: stopped.")
        return 130
    os.environ["VEILSURV_KIT"] = str(kit)  # so that a missing library's message fits a kit
    return 0 if action == "check" else cli.main(words)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
