"""An approval: a study and roster, pinned to a site's rows and to the way that they are read."""

import hashlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from site_app.cohort import Cohort
from site_app.custody.ledger import Entry, Ledger
from site_app.custody.names import LABEL, account_name, study_name
from site_app.reading import SiteMapping
from study_protocol.base.errors import InputError
from study_protocol.base.files import move, remove, write_atomically
from study_protocol.base.labels import label_key
from study_protocol.base.shell import quoted
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.messages import KeyOffer
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement, Card
from study_protocol.exchange.wire import PROTOCOL_VERSION, Binding


@dataclass(frozen=True)
class Export:
    """Where a study's rows are. What is `None` comes from the policy."""

    file: Path | None = None
    mapping_file: Path | None = None
    fixed: SiteMapping | None = None  # the mapping and reading choices that the steward approved

    @classmethod
    def of(cls, entry: Entry) -> Self:
        """Return the export that an approval's line records."""
        file, mapping_file = (Path(p) if p else None for p in (entry.file, entry.mapping_file))
        fixed = None if entry.mapping is None else SiteMapping.model_validate(entry.mapping)
        return cls(file, mapping_file, fixed)


@dataclass(frozen=True)
class Approval:
    """The stored invitation at `path`, with the ledger's line that approved it.

    Under protocol version 1 an amendment did not end the earlier approval. Such an approval has
    the amendment's name in `amended_by`.
    """

    path: Path
    invitation: Invitation
    entry: Entry
    amended_by: str = ""

    @cached_property
    def agreement(self) -> Agreement:
        """The approved study and roster."""
        return self.invitation.agreement()

    @property
    def export(self) -> Export:
        """Where the approved rows are, and how they are read."""
        return Export.of(self.entry)

    @property
    def label(self) -> str:
        """The start of the study's digest, which tells two studies with one title apart."""
        return self.entry.study[:LABEL]

    @property
    def name(self) -> str:
        """What a steward is told that the study is called: its title, if any, and its label."""
        return study_name(self.agreement.study.title, self.entry.study)

    @property
    def outdated(self) -> bool:
        """Whether it was given under an earlier protocol, and so needs renewing."""
        return self.entry.protocol < PROTOCOL_VERSION

    def shares_coordinator(self, other: Invitation) -> bool:
        """Tell whether `other` comes from the same coordinator's folder."""
        own = self.invitation
        if own.coordinator_key and other.coordinator_key:
            return own.coordinator_key == other.coordinator_key
        same = (own.address, own.ca_certificate) == (other.address, other.ca_certificate)
        return same and bool(own.address)

    @property
    def command(self) -> str:
        """The command that approves it again."""
        return f"veilsurv site approve {quoted(self.path.parents[1], self.path)}"

    @property
    def renewal_advice(self) -> str:
        """What to do about an approval that is `outdated`."""
        if self.amended_by:
            return (
                f"The study {self.name} was followed by {self.amended_by} from the same "
                "coordinator. Renew that one, which ends this approval."
            )
        return (
            f"The study {self.name} was approved under protocol version {self.entry.protocol}. "
            f"In version {PROTOCOL_VERSION} more leaves a site, so review it again; the budget and "
            f"earlier answers keep counting. Run: {self.command}"
        )


@dataclass(frozen=True)
class Approvals:
    """The invitations in a site's `folder` that its ledger vouches for.

    One write to the ledger makes every change. A new invitation waits as `.new` until then, and
    files are moved to their places afterwards, so an interruption leaves nothing half done.
    """

    folder: Path
    ledger: Ledger
    card: Card

    def _stored(self, study: str, among: str = "approved") -> Path:
        return self.folder / among / f"{study}.toml"

    def _load(self, study: str) -> Approval | None:
        if not (lines := self.ledger.since_approval(study)):
            return None
        path, entry = self._stored(study), lines[0]
        with suppress(FileNotFoundError):
            if _sha256((new := path.with_suffix(".new")).read_bytes()) == entry.sha256:
                path = new
        if not path.exists():
            return None
        approval = Approval(path, Invitation.load(path), entry)
        found = approval.agreement.study_digest, approval.agreement.roster_digest
        return approval if found == (entry.study, entry.roster) else None

    def find(self, study: str) -> Approval | None:
        """Find the approval of the study with this digest, even if it needs renewing."""
        if (approval := self._load(study)) and approval.entry.protocol == 1:
            entries = self.ledger.entries()
            for line in reversed(entries[entries.index(approval.entry) + 1 :]):
                later = self._load(line.study) if line.what == "approval" else None
                is_old = later and later.entry.protocol == 1
                if later and is_old and approval.shares_coordinator(later.invitation):
                    return replace(approval, amended_by=later.name)
        return approval

    def require(self, study: str) -> Approval:
        """Return the approval under which the site may answer, or raise `Refused`."""
        if (approval := self.find(study)) is None:
            raise Refused("not_approved")
        if approval.outdated:
            raise Refused("outdated_approval", approval.renewal_advice)
        return approval

    def current(self) -> list[Approval]:
        """List the approvals that have not ended, oldest first, even if they need renewing."""
        newest_first = [e.study for e in reversed(self.ledger.entries()) if e.what == "approval"]
        return list(filter(None, map(self.find, reversed(dict.fromkeys(newest_first)))))

    def usable(self) -> list[Approval]:
        """List the approvals under which the site can answer, or raise `InputError`."""
        ours = [found for found in self.current() if self.card in found.agreement.roster]
        if usable := [found for found in ours if not found.outdated]:
            return usable
        none = "This site has approved no study. Run `veilsurv site approve` first."
        raise InputError(*([found.renewal_advice for found in ours] or [none]))

    def ended(self) -> list[Approval]:
        """List the last approval of each study that was then withdrawn or amended."""
        last = {entry.study: entry for entry in self.ledger.entries() if entry.what == "approval"}
        ended = []
        for study in (study for study in last if not self.ledger.since_approval(study)):
            paths = self._stored(study), self._stored(study, "withdrawn")
            if path := next(filter(Path.exists, paths), None):
                ended.append(Approval(path, Invitation.load(path), last[study]))
        return ended

    def stored(self, study: str) -> Agreement | None:
        """Return the study as it was last approved, whether or not that approval has ended."""
        if approval := self._load(study):
            return approval.agreement
        return next((old.agreement for old in self.ended() if old.entry.study == study), None)

    def name(self, study: str, longest: int = 80) -> str:
        """Name the study with this digest, by its title if its invitation is still kept."""
        with suppress(InputError):
            if agreement := self.stored(study):
                return study_name(agreement.study.title, study, longest)
        return study_name(None, study)

    def replacing(self, run: Binding) -> Approval | None:
        """Return the study's approval, if it is of other rows than this run has used."""
        approval, approved, used = self.find(run.study), "", set[str]()
        for entry in self.ledger.entries():
            if (entry.what, entry.study) == ("approval", run.study):
                approved = entry.data
            elif entry.run == run.run.hex() and not entry.code:
                # A key offer comes from no row, but says that the rows then approved are ready.
                used |= {entry.data or (approved if entry.what == KeyOffer.kind else "")} - {""}
        return approval if approval and used - {approval.entry.data} else None

    def add(
        self,
        invitation: Invitation,
        export: Export,
        cohort: Cohort,
        ending: Iterable[Approval],
        exposes: tuple[str, ...] = (),
        accepted: tuple[str, ...] = (),
        by: str = "",
    ) -> None:
        """Pin the study to this roster and these rows, and end the approvals in `ending`.

        `exposes` names the sites whose values the steward accepts that two sums would show, and
        `accepted` the mismatches between the rows and the study. `by` names who approves.
        """
        agreement, text = invitation.agreement(), invitation.text().encode()
        assert export.fixed is not None
        line = {
            "what": "approval",
            "study": agreement.study_digest,
            "roster": agreement.roster_digest,
            "sha256": _sha256(text),
            "data": cohort.digest(),
            "protocol": PROTOCOL_VERSION,
            "rows": len(cohort),
            "data_cut": agreement.study.data_cut or "",
            "deadline": invitation.deadline.isoformat() if invitation.deadline else "",
            "exposes": exposes,
            "accepted": accepted,
            "by": by,
            "account": account_name(),
            "file": str(export.file or ""),
            "mapping_file": str(export.mapping_file or ""),
            "mapping": export.fixed.model_dump(mode="json", exclude_none=True),
        }
        with self.ledger.lock:
            self._put_files_in_place()
            write_atomically(self._stored(agreement.study_digest).with_suffix(".new"), text)
            last = self.ledger.since_approval(agreement.study_digest)[-1:]
            is_repeat = [entry.model_dump(include=set(line)) for entry in last] == [line]
            self._write([*map(_withdrawal, ending), *([] if is_repeat else [line])])

    def end(self, approval: Approval) -> None:
        """End an approval. Its invitation is kept, to compare later studies with."""
        with self.ledger.lock:
            self._put_files_in_place()
            if self.ledger.since_approval(approval.entry.study):
                self._write([_withdrawal(approval)])

    def _write(self, lines: list[dict[str, Any]]) -> None:
        if lines:
            self.ledger.append(*lines)
        self._put_files_in_place()

    def _put_files_in_place(self) -> None:
        for new in (self.folder / "approved").glob("*.new"):
            if (approval := self._load(new.stem)) and approval.path == new:
                move(new, self._stored(new.stem))
            remove(new)
        for ended in self.ended():
            if ended.path != (place := self._stored(ended.entry.study, "withdrawn")):
                place.parent.mkdir(exist_ok=True)
                move(ended.path, place)


def called(words: str, approvals: Sequence[Approval]) -> list[Approval]:
    """List the approvals that these words could mean: by a title, a name or the start of a label.

    A whole label means its own study, even if another study has it as its title.
    """
    labelled = [found for found in approvals if found.entry.study.startswith(words.lower())]
    if labelled and len(words) >= LABEL:
        return labelled
    key = label_key(" ".join(words.replace('"', "").split()))
    return [found for found in approvals if found in labelled or key in _spellings(found)]


def _spellings(approval: Approval) -> set[str]:
    names = filter(None, [approval.agreement.study.title, approval.name])
    return {label_key(" ".join(name.replace('"', "").split())) for name in names}


def _withdrawal(approval: Approval) -> dict[str, Any]:
    return {"what": "withdrawal", "study": approval.entry.study, "roster": approval.entry.roster}


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
