"""A site's folder: its keys, card, policy, approvals and ledger."""

import shutil
import tempfile
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from secure_agg import Identity
from site_app.cohort import Cohort
from site_app.custody.approval import Approvals, Export
from site_app.custody.heads import note_head
from site_app.custody.keys import named_card, new_card, read_identity, write_card, write_site_keys
from site_app.custody.ledger import Ledger
from site_app.custody.policy import Policy, policy_text
from site_app.custody.releases import KeptRelease
from site_app.custody.screening import plan_breaches
from site_app.description.survey import check_blinding
from site_app.libraries import require_site_libraries
from site_app.reading import (
    SiteMapping,
    is_private_source,
    read_site,
    settle_privately,
    subject_file,
)
from site_app.review.readiness import check_rows
from study_protocol.base.errors import InputError
from study_protocol.base.files import (
    is_vacant,
    move,
    read_settings,
    remove,
    require_private,
    write_atomically,
)
from study_protocol.exchange.refusals import NEW_CUT, Refused
from study_protocol.exchange.roster import Agreement, Card


class SiteFolder:
    """The folder at `path`, and the rows that its policy and its approvals name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not (path / "card.toml").is_file():
            raise InputError(f"{path} is not a site folder. Make one with `veilsurv site init`.")
        self.card = read_settings(path / "card.toml", Card)
        self.ledger = Ledger(path / "ledger.jsonl", [self.card.public], lambda: self.identity)
        self.approvals = Approvals(path, self.ledger, self.card)

    @classmethod
    def create(cls, path: Path, name: str, data: Path) -> Self:
        """Make a site's folder, with new keys, the default policy and an empty ledger."""
        if not is_vacant(path):
            raise InputError(f"{path} exists and is not empty. Choose a new folder.")
        if not data.is_file():
            raise InputError(f"The data file {data} does not exist. Check the path.")
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".site-", dir=path.parent))  # for its owner only
        try:
            write_site_keys(draft, name)
            write_atomically(draft / "policy.toml", policy_text(str(data.resolve())))
            write_atomically(draft / "ledger.jsonl", "", private=True)
            (draft / "approved").mkdir()
            if path.exists():
                path.rmdir()  # Windows would not replace even an empty folder
            note_head(path / "ledger.jsonl", None)  # of a site that was once in this place
            move(draft, path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return cls(path)

    def rename(self, name: str) -> Self:
        """Give the card another name, which is possible only while the ledger is empty."""
        if self.ledger.entries():
            raise InputError("The name cannot change any more, because the ledger is in use.")
        card = new_card(name, self.card.identity, self.card.node_key)
        remove(named_card(self.path, self.card.name))
        write_card(self.path, card)
        return type(self)(self.path)

    def renew_keys(self) -> Self:
        """Replace the keys and the card. The ledger stays; old approvals stop matching.

        It needs no old secret, and doing it again completes a renewal that was interrupted.
        """
        cards = [read_settings(path, Card) for path in self.path.glob("retired-*/card.toml")]
        keys = [card.public for card in (self.card, *cards)]
        ledger = Ledger(self.ledger.path, keys, lambda: type(self)(self.path).identity)
        ledger.entries()
        retired = self.path / f"retired-{datetime.now(UTC):%Y%m%dT%H%M%S%f}"
        (self.path / "keys").mkdir(mode=0o700, exist_ok=True)
        shutil.copytree(self.path / "keys", retired)
        shutil.copy(self.path / "card.toml", retired)
        write_site_keys(self.path, self.card.name)
        ledger.append({"what": "renewal"})
        return type(self)(self.path)

    @property
    def policy(self) -> Policy:
        """The site's rules, as the policy file has them now."""
        return read_settings(self.path / "policy.toml", Policy)

    @property
    def node_key(self) -> Path:
        """The file that holds the secret key of the site's Flower node."""
        return require_private(self.path / "keys" / "node.key")

    @property
    def identity(self) -> Identity:
        """The site's secret keys, checked against its card."""
        identity = read_identity(path := self.path / "keys" / "identity.toml")
        if identity.public != self.card.public:
            raise InputError(f"{path} does not belong to card.toml. Restore it, or renew the keys.")
        return identity

    def data_file(self, export: Export) -> Path:
        """Return the path of the export's file, or else of the policy's."""
        return self.path / (export.file or self.policy.data)

    def mapping(self, export: Export) -> SiteMapping:
        """Read the export's mapping as it is now."""
        if export.mapping_file is None:
            return self.policy.mapping
        return read_settings(export.mapping_file, SiteMapping)

    def fix_reading(self, agreement: Agreement, export: Export, mapping: SiteMapping) -> Export:
        """Return `export` with this mapping, for an approval to keep."""
        study, name = agreement.study, self.card.name
        if is_private_source(study, name):  # others may export the same rows in another way
            mapping = settle_privately(self.data_file(export), study, name, mapping)
        return replace(export, fixed=mapping)

    def read_data(self, agreement: Agreement, export: Export) -> Cohort:
        """Read the rows of `export` as they are now."""
        study, mapping = agreement.study, export.fixed or self.policy.mapping
        require_site_libraries(study, self.card.name)
        cohort = read_site(self.data_file(export), study, self.card.name, mapping)
        if self.card.name == agreement.target:
            check_rows([cohort], study, at_site=True)
        elif study.survey:
            check_blinding(cohort, study)
        return cohort

    def approved_rows(self, agreement: Agreement) -> Cohort:
        """Read the rows, and raise `Refused` unless the steward approved these very ones."""
        approval = self.approvals.require(agreement.study_digest)
        cohort = self.read_data(agreement, approval.export)
        if cohort.digest() != approval.entry.data:
            file = self.data_file(approval.export)
            subjects = subject_file(file, approval.export.fixed or self.policy.mapping)
            files = file if subjects is None else f"{file} and {subjects}"
            raise Refused(
                "changed_data",
                f"its data changed since the approval, from {approval.entry.rows:,} rows to "
                f"{len(cohort):,}. Restore {files}, unless this is a new data cut. {NEW_CUT}. "
                "If no run has used the earlier rows, just approve the new rows: "
                f"{approval.command}",
            )
        return cohort

    def breaches(self, agreement: Agreement, cohort: Cohort) -> list[Refused]:
        """List every rule of the policy that answering would break."""
        of_the_study = plan_breaches(self.policy, agreement.plan(), self.card.name)
        return [*of_the_study, *self.breaches_with_rows(agreement, cohort)]

    def breaches_with_rows(self, agreement: Agreement, cohort: Cohort) -> list[Refused]:
        """List the rules that these rows, or what is left of the privacy budget, would break."""
        policy, study, is_target = self.policy, agreement.study, self.card.name == agreement.target
        breaches = [*policy.data_breaches(study, cohort, is_target=is_target)]
        asked = agreement.study_digest, cohort.digest()
        entries = self.ledger.entries()
        briefings = {entry.briefing for entry in entries if entry.release}
        if not any(KeptRelease(self.path, *asked, b).is_paid(entries) for b in briefings):
            breaches += policy.budget_breaches(study, self.ledger.spent())
        return breaches
