"""A site's folder: its keys, card, policy, approvals and ledger."""

import shutil
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from secure_agg import Identity
from site_app.cohort import Cohort
from site_app.custody.keys import read_identity, write_site_keys
from site_app.custody.ledger import Ledger
from site_app.custody.policy import Policy, policy_text
from site_app.estimation.target import check_target
from site_app.reading import read_site
from study_protocol.base.errors import InputError
from study_protocol.base.files import is_vacant, read_settings, require_private, write_atomically
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement, Card


class SiteFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not (path / "card.toml").is_file():
            raise InputError(f"{path} is not a site folder. Make one with `veilsurv site init`.")
        self.card = read_settings(path / "card.toml", Card)
        self.ledger = Ledger(path / "ledger.jsonl")

    @classmethod
    def create(cls, path: Path, name: str, data: Path) -> Self:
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
            draft.replace(path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return cls(path)

    def renew_keys(self) -> Self:
        """Replace the keys and the card. The ledger stays; old approvals stop matching."""
        retired = self.path / f"retired-{datetime.now(UTC):%Y%m%dT%H%M%S%f}"
        shutil.copytree(self.path / "keys", retired)
        shutil.copy(self.path / "card.toml", retired)
        write_site_keys(self.path, self.card.name)
        return type(self)(self.path)

    @property
    def policy(self) -> Policy:
        return read_settings(self.path / "policy.toml", Policy)

    @property
    def node_key(self) -> Path:
        return require_private(self.path / "keys" / "node.key")

    @property
    def identity(self) -> Identity:
        identity = read_identity(path := self.path / "keys" / "identity.toml")
        if identity.public != self.card.public:
            raise InputError(f"{path} does not belong to card.toml. Restore it, or renew the keys.")
        return identity

    def read_data(self, agreement: Agreement) -> Cohort:
        policy, study = self.policy, agreement.study
        cohort = read_site(self.path / policy.data, study, self.card.name, policy.mapping)
        if self.card.name == agreement.target:
            check_target(cohort, study)
        return cohort

    def breaches(self, agreement: Agreement, cohort: Cohort) -> list[Refused]:
        """Every rule of the policy that answering would break."""
        policy, study, is_target = self.policy, agreement.study, self.card.name == agreement.target
        return [
            *policy.study_breaches(study, len(agreement.sources), is_target=is_target),
            *policy.data_breaches(study, cohort, is_target=is_target),
            *policy.budget_breaches(study, self.ledger.spent()),
        ]

    def _approval(self, study_digest: str) -> Path:
        return self.path / "approved" / f"{study_digest}.toml"

    def approve(self, invitation: Invitation) -> None:
        """Pin the study with this roster, in place of any other roster."""
        agreement = invitation.agreement()
        write_atomically(self._approval(agreement.study_digest), invitation.text())
        self.ledger.append(
            what="approval", study=agreement.study_digest, roster=agreement.roster_digest
        )

    def approved(self, study_digest: str) -> Invitation | None:
        path = self._approval(study_digest)
        return Invitation.load(path) if path.exists() else None

    def latest_approval(self) -> Invitation:
        for entry in reversed(self.ledger.entries()):
            if entry.what == "approval" and (invitation := self.approved(entry.study)):
                return invitation
        raise InputError("This site has approved no study. Run `veilsurv site approve` first.")
