"""The custodian of a deployed site: it enforces the folder's approvals, policy and ledger."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from site_app.cohort import Cohort
from site_app.custodian import Comparison, SiteOutcome
from site_app.custody.folder import SiteFolder
from site_app.custody.ledger import UNBOUNDED, Entry
from site_app.custody.releases import KeptRelease
from study_protocol.base.errors import InputError
from study_protocol.exchange.messages import Refusal
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import Step
from study_protocol.exchange.wire import Binding, Envelope
from study_protocol.inference.terms import Discrepancy


class Steward:
    """`on_event` gets each released reply, and the run's outcome or the error that ended it.

    All that it knows of a run is in the folder, so each message may meet a new steward.
    """

    def __init__(
        self, folder: SiteFolder, on_event: Callable[[Envelope | SiteOutcome | Exception], None]
    ) -> None:
        self._folder, self._ledger, self._on_event = folder, folder.ledger, on_event
        self._admitted: tuple[Binding, Cohort] | None = None  # saves reading the file again

    def agreement(self, binding: Binding) -> Agreement:
        return self._folder.standing_approval(binding.study).agreement.bound_by(binding)

    def admit(self, binding: Binding, briefing: str) -> None:
        folder, agreement = self._folder, self.agreement(binding)
        with self._ledger.lock:
            if any(e.to and e.run == binding.run.hex() for e in self._ledger.entries()):
                raise Refused("replay")
            self._check_study(agreement)
            if briefing:
                approval, *later = self._ledger.since_approval(binding.study)
                if any(entry.briefing not in ("", briefing) for entry in later):
                    raise Refused("changed_briefing")
                self._write(binding, what="briefing", briefing=briefing, data=approval.data)
                self._check_contribution(binding, agreement, self._kept(binding).load())
        cohort, is_target = folder.approved_rows(agreement), folder.card.name == agreement.target
        for breach in folder.policy.data_breaches(agreement.study, cohort, is_target=is_target):
            raise breach
        self._admitted = binding, cohort

    def cohort(self, binding: Binding) -> Cohort:
        if self._admitted and self._admitted[0] == binding:
            return self._admitted[1]
        return self._folder.approved_rows(self.agreement(binding))

    def floor(self) -> float:
        return self._folder.policy.min_effective_size

    def contribution(self, binding: Binding, compare: Comparison) -> Discrepancy:
        if not self.agreement(binding).study.private:
            return compare()
        kept = self._kept(binding)
        if (release := kept.load()) is None:
            kept.store(release := compare())
        return release

    def release(self, step: Step, reply: Envelope, contribution: Discrepancy | None) -> None:
        binding, agreement = reply.binding, self.agreement(reply.binding)
        with self._ledger.lock:
            account = self._account(step, binding, agreement, contribution)
            others = [site for site in agreement.sites if site != reply.site]
            to = ("coordinator", *(others if step.relayed else ()))
            self._write_reply(reply, to=to, **account)
        self._on_event(reply)

    def keep(self, outcome: SiteOutcome) -> None:
        self._on_event(outcome)

    def fail(self, error: Exception, refusal: Envelope) -> None:
        with suppress(InputError, OSError):  # a ledger that is broken is what the site refuses for
            self._write_reply(refusal, to=("coordinator",), code=refusal.open(Refusal).code)
        self._on_event(error)

    def _check_study(self, agreement: Agreement) -> None:
        policy, is_target = self._folder.policy, self._folder.card.name == agreement.target
        sources = len(agreement.sources)
        for breach in policy.study_breaches(agreement.study, sources, is_target=is_target):
            raise breach

    def _kept(self, binding: Binding) -> KeptRelease:
        """Where this run's release belongs. A run that began under an earlier approval ends."""
        for entry in self._ledger.since_approval(binding.study):
            if entry.what == "briefing" and entry.run == binding.run.hex():
                return KeptRelease(self._folder.path, binding.study, entry.data, entry.briefing)
        raise Refused("order", "the study was approved anew during the run; start the run again")

    def _is_paid(self, binding: Binding, release: Discrepancy | None) -> bool:
        if release is None:
            return False
        digest = self._kept(binding).digest(release)
        return any(entry.release == digest for entry in self._ledger.entries())

    def _check_contribution(
        self, binding: Binding, agreement: Agreement, release: Discrepancy | None
    ) -> None:
        """Repeating a noisy release that is paid for tells nothing new, to any set of sources."""
        if self._is_paid(binding, release):
            return
        rows = self._kept(binding).rows
        for entry in self._ledger.entries():
            is_contribution = entry.is_answer and entry.briefing and entry.data == rows
            if is_contribution and _would_subtract(entry, agreement):
                among = ", ".join(entry.sources) or "the whole roster of that time"
                raise Refused(
                    "other_sources",
                    f"on {entry.time} it contributed these rows among another set of sources "
                    f"({among}), and two sums would subtract. Ask for a run with that set",
                )
        for breach in self._folder.policy.budget_breaches(agreement.study, self._ledger.spent()):
            raise breach

    def _account(
        self, step: Step, binding: Binding, agreement: Agreement, contribution: Discrepancy | None
    ) -> dict[str, Any]:
        """What the ledger says of a reply besides its size, if the reply may still leave."""
        if not step.from_rows:
            return {}
        self._check_study(agreement)  # days may have passed since the run was admitted
        study, rows = agreement.study, self._ledger.since_approval(binding.study)[0].data
        account: dict[str, Any] = {"data": rows, "epsilon": UNBOUNDED}
        if contribution is not None:
            self._check_contribution(binding, agreement, contribution)
            account["briefing"] = self._kept(binding).briefing
            account |= {"sources": agreement.sources, "without": agreement.without}
            if step.spends_budget and study.private:
                cost = (
                    (0, 0) if self._is_paid(binding, contribution) else (study.epsilon, study.delta)
                )
                account |= {"epsilon": cost[0], "delta": cost[1]}
                account["release"] = self._kept(binding).digest(contribution)
        return account

    def _write_reply(self, reply: Envelope, **fields: Any) -> None:
        message = reply.to_bytes()
        digest = hashlib.sha256(message).hexdigest()
        self._write(reply.binding, what=reply.kind, bytes=len(message), sha256=digest, **fields)

    def _write(self, binding: Binding, **fields: Any) -> None:
        where = {"study": binding.study, "roster": binding.roster, "run": binding.run.hex()}
        self._ledger.append(**where, **fields)


def _would_subtract(earlier: Entry, agreement: Agreement) -> bool:
    """Whether a sum of the same rows would be among other sources than an earlier one.

    Two studies can have the very same terms, and the coordinator alone chooses whom a run leaves
    out. So without noise, that choice also binds the other studies of the roster.
    """
    same_study = earlier.study == agreement.study_digest
    if earlier.roster != agreement.roster_digest:
        return same_study and list(earlier.sources) != agreement.sources
    exact = earlier.is_unbounded and not agreement.study.private
    return (same_study or exact) and earlier.without != agreement.without
