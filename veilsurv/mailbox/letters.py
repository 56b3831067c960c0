"""Write and read letters: messages as files, encrypted to the recipient and signed by the sender.

The file is a fixed line, a line of JSON (the `Label`), the sealed message, and a signature of
both. Only the content counts, so a letter may be renamed on its way.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from secure_agg import Identity, PublicIdentity, SecureAggError
from secure_agg.identity import SIGNATURE_BYTES, bind
from study_protocol.base.errors import InputError, ProtocolError
from study_protocol.base.files import check_format, file_label, newest_format, write_atomically
from study_protocol.base.labels import has_control_characters
from study_protocol.base.records import Name, Record
from study_protocol.exchange.schedule import STEPS
from study_protocol.exchange.wire import MAX_REQUEST_BYTES, PROTOCOL_VERSION
from study_protocol.exchange.wire import Attempt as Attempt

_FIRST_LINE = b"veilsurv letter\n"
_SIGNED = b"letter"
_LONGEST_LABEL = 2**16
OTHER_SITES = "to or from other sites"
EARLIER_RUN = "of an earlier run"
OTHER_STUDY = "of another study or roster"
ENDED_APPROVAL = "of an invitation whose approval has ended"
_ROUTINE = (OTHER_SITES, EARLIER_RUN, OTHER_STUDY, ENDED_APPROVAL)  # a shared folder has many


class Label(Record):
    """A label is the part of a letter that anyone can read. `step` is a step's name, or "abort".

    A notice holds a `NewApproval`, and its `step` is "approval".
    """

    format_version: Literal[1] = 1
    protocol_version: int = PROTOCOL_VERSION
    attempt: Attempt
    step: Annotated[str, Field(pattern=r"^[a-z]{1,20}$")]
    kind: Literal["request", "reply", "refusal", "notice"]
    site: Name
    size: int = Field(0, ge=0, le=2 * MAX_REQUEST_BYTES)  # of the sealed message

    @property
    def file_name(self) -> str:
        """Return the name under which the letter is written."""
        step = f"{STEPS[self.step].number}-{self.step}" if self.step in STEPS else self.step
        way = {"request": "to", "refusal": "refused-by"}.get(self.kind, "from")
        return f"{self.attempt.run[:8]}-{step}-{way}-{file_label(self.site)}.veilsurv"


class Unusable(ProtocolError):
    """A file cannot be used as a letter, and is passed over. The text says why."""


def write_letter(label: Label, message: bytes, sender: Identity, to: PublicIdentity) -> bytes:
    """Return the content of a file that holds `message`, encrypted for `to` and signed."""
    sealed = to.seal(message, bind(_SIGNED, sender.public.data))
    line = label.model_copy(update={"size": len(sealed)}).model_dump_json().encode() + b"\n"
    return _FIRST_LINE + line + sealed + sender.sign(_SIGNED, line, sealed)


@dataclass(frozen=True)
class Letter:
    """A letter is a file whose label has been read. Trust that only after `sealed` or `open`."""

    path: Path
    label: Label
    line: bytes

    @classmethod
    def at(cls, path: Path) -> "Letter":
        """Read the label of the file at `path`, or raise `Unusable`."""
        try:
            with path.open("rb") as file:
                first, line = file.read(len(_FIRST_LINE)), file.readline(_LONGEST_LABEL)
        except OSError as error:
            raise Unusable(f"cannot be read ({error.strerror})") from None
        if not _FIRST_LINE.startswith(first):
            raise Unusable("not a veilsurv message")
        try:
            content = dict(json.loads(line))
            check_format(content, "it", newest_format(Label))
            label = Label.model_validate(content)
        except InputError as error:
            raise Unusable(str(error).rstrip(".")) from None
        except (ValueError, TypeError, RecursionError):
            raise Unusable("half-copied or damaged; copy it again") from None
        if label.protocol_version != PROTOCOL_VERSION:
            raise Unusable("of another protocol version; install the same veilsurv everywhere")
        return cls(path, label, line)

    def sealed(self, sender: PublicIdentity) -> bytes:
        """Return the message, still encrypted, if the file is whole and `sender` signed it."""
        start, size = len(_FIRST_LINE + self.line), self.label.size
        try:
            if self.path.stat().st_size != start + size + SIGNATURE_BYTES:
                raise Unusable("half-copied or damaged; copy it again")
            content = self.path.read_bytes()
            sealed = content[start : start + size]
            sender.verify(content[start + size :], _SIGNED, self.line, sealed)
        except OSError as error:
            raise Unusable(f"cannot be read ({error.strerror})") from None
        except SecureAggError:
            raise Unusable("damaged, or not signed by its sender; copy it again") from None
        return sealed

    def open(self, sender: PublicIdentity, recipient: Identity) -> bytes:
        """Check the sender's signature, and return the decrypted message."""
        try:
            return recipient.open(self.sealed(sender), bind(_SIGNED, sender.data))
        except SecureAggError:
            raise Unusable("sealed to another key") from None


class Mailbox:
    """A mailbox is a folder of letters. It remembers each file that was passed over, and why."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._passed: dict[str, list[str]] = defaultdict(list)

    def letters(self) -> Iterator[Letter]:
        """Yield each file that has a readable label, and pass over the others."""
        for path in sorted(self.path.iterdir()):
            if path.is_file() and not path.name.startswith("."):  # drafts are hidden
                try:
                    yield Letter.at(path)
                except Unusable as why:
                    self.pass_over(path, why)

    def pass_over(self, path: Path, why: Unusable | str) -> None:
        """Remember that a file was not used, and why."""
        shown = ascii(path.name) if has_control_characters(path.name) else path.name
        self._passed[str(why)].append(shown)

    def notes(self) -> Iterator[str]:
        """Yield one line for each reason to pass over a file, with the names of those files."""
        for why, names in self._passed.items():
            shown = names[-1:] if why in _ROUTINE else names[:12]
            more = f" and {len(names) - len(shown)} more" if names != shown else ""
            yield f"Passed over ({why}): {', '.join(shown)}{more}"

    def holds(self, label: Label, sender: PublicIdentity) -> bool:
        """Tell whether the letter with this label is there, whole and under its own name."""
        try:
            letter = Letter.at(self.path / label.file_name)
            letter.sealed(sender)
        except Unusable:
            return False
        return letter.label.model_copy(update={"size": label.size}) == label

    def post(self, label: Label, letter: bytes) -> Path:
        """Write a letter into the folder, and return its path."""
        write_atomically(path := self.path / label.file_name, letter)
        return path
