"""The custodian of a deployed site: it enforces the folder's approvals, policy and ledger."""

from typing import Any, cast

from site_app.analyses import SiteAnalyses
from site_app.cohort import Cohort
from site_app.contribution import Contribution, Guards
from site_app.custodian import Comparison, SiteOutcome
from site_app.custody.folder import SiteFolder
from site_app.custody.ledger import UNBOUNDED
from site_app.custody.pending import PendingResult
from site_app.custody.releases import KeptRelease
from site_app.custody.screening import held_back, plan_breaches
from site_app.custody.state import Reply
from site_app.custody.subtraction import NewSum
from site_app.custody.traces import Trace
from site_app.participant import RunState
from study_protocol.exchange.messages import Receipt
from study_protocol.exchange.refusals import NEW_CUT, Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.exchange.schedule import OFFER, SCHEDULE
from study_protocol.exchange.wire import Binding
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.results import Blocked, Skip

_STEP_OF_REPLY = {step.reply.kind: step for step in (OFFER, *SCHEDULE)}
_OTHER_BRIEFING = (
    "a target's briefing is not the one that this approval has taken, as happens when that "
    f"target's rows change. Nothing is wrong at this site. {NEW_CUT}"
)


class Steward:
    """A `Custodian` that knows of a run only what is in the folder, so any process can go on."""

    def __init__(self, folder: SiteFolder) -> None:
        self._folder, self._ledger = folder, folder.ledger
        self._checked: tuple[Binding, Cohort] | None = None  # saves reading the file again
        self.result: PendingResult | None = None  # of the last run that finished

    def agreement(self, binding: Binding) -> Agreement:
        """Return the run's agreement. Raises `Refused` unless the steward approved it."""
        return self._folder.approvals.require(binding.study).agreement.bound_by(binding)

    def check_rows(self, binding: Binding) -> Cohort:
        """Read the rows again. Raises `Refused` unless they are approved, and are the run's."""
        self._checked = None
        if self._folder.approvals.replacing(binding):
            raise Refused(
                "newer_approval", "other rows were approved during the run; it must restart"
            )
        self._checked = binding, self._folder.approved_rows(self.agreement(binding))
        return self._checked[1]

    def cohort(self, binding: Binding) -> Cohort:
        """Return the run's rows, and check them unless that has just been done."""
        if self._checked and self._checked[0] == binding:
            return self._checked[1]
        return self.check_rows(binding)

    def admit(self, binding: Binding) -> None:
        """Hold a new run against the ledger and the policy, as far as that needs no briefing."""
        folder, agreement = self._folder, self.agreement(binding)
        if sent := [entry.what for entry in self._ledger.of_run(binding.run) if entry.to]:
            # The reply was lost with the key share, and "order" has the coordinator restart.
            raise Refused("replay" if Receipt.kind in sent else "order")
        self._check_study(agreement)
        if agreement.role(folder.card.name).is_source and not agreement.study.private:
            self._check_subtraction(binding, agreement)
        for breach in folder.breaches_with_rows(agreement, self.cohort(binding)):
            raise breach

    def accept(self, binding: Binding, briefing: str) -> None:
        """Record a run's briefings, unless the approval has had others or the policy objects."""
        agreement = self.agreement(binding)
        with self._ledger.lock:
            self._check_study(agreement)
            lines = self._ledger.of_run(binding.run)
            approval, *later = self._ledger.since_approval(binding.study)
            if any(entry.briefing not in ("", briefing) for entry in (*lines, *later)):
                raise Refused("changed_briefing", _OTHER_BRIEFING)
            if not any(entry.briefing for entry in lines):  # or an interrupted step recorded it
                self._write(binding, what="briefing", briefing=briefing, data=approval.data)
            self._check_contribution(binding, agreement, self._kept(binding).load())

    def skips(self, binding: Binding, plan: AnalysisPlan, site: SiteAnalyses) -> dict[str, Skip]:
        """Say which further analyses the policy does not let the site be the target of."""
        kept_out = held_back(self._folder.policy, plan, site, as_target=True)
        return {name: cast(Skip, breach.code) for name, breach in kept_out.items()}

    def guards(self, binding: Binding, plan: AnalysisPlan, site: SiteAnalyses) -> Guards:
        """Say what the policy lets the site add as a source."""
        policy = self._folder.policy
        withheld = held_back(policy, plan, site, as_target=False)
        blocks: Blocked = "all" if policy.block_when_withheld else "own"
        return Guards(policy.min_effective_size, withheld, blocks)

    def contribution(self, binding: Binding, compare: Comparison) -> Contribution:
        """Compare the rows with the briefing, or repeat the noisy release that is kept for it."""
        if not self.agreement(binding).study.private:
            return compare()
        kept = self._kept(binding)
        if (release := kept.load()) is None:
            kept.store(release := compare())
        return release

    def keep(self, outcome: SiteOutcome) -> None:
        """Keep a result that the site is about to sign, until its report is written."""
        self.result = PendingResult.store(self._folder.path, outcome)

    def record(self, binding: Binding, reply: Reply, state: RunState | None) -> None:
        """Write the ledger's line for a reply. Raises `Refused` if it may no longer leave."""
        line: dict[str, Any] = {"what": reply.kind, "to": ("coordinator",)}
        line |= {"bytes": len(reply.content), "sha256": reply.sha256}
        line |= {key: value for key in ("code", "file") if (value := getattr(reply, key))}
        with self._ledger.lock:
            if step := _STEP_OF_REPLY.get(reply.kind):
                agreement, name = self.agreement(binding), self._folder.card.name
                if step.relayed:
                    line["to"] += tuple(site for site in agreement.sites if site != name)
                if step.from_rows:
                    assert state is not None
                    line |= self._account(binding, agreement, state, step.spends_budget)
            self._write(binding, **line)

    def _check_study(self, agreement: Agreement) -> None:
        folder = self._folder
        for breach in plan_breaches(folder.policy, agreement.plan(), folder.card.name):
            raise breach

    def _kept(self, binding: Binding) -> KeptRelease:
        """Return the place of the release that answers this run's briefing."""
        for entry in self._ledger.of_run(binding.run):
            if entry.what == "briefing" and entry.study == binding.study:
                return KeptRelease(self._folder.path, binding.study, entry.data, entry.briefing)
        raise Refused("order", "the ledger lacks this run's briefing; start the run again")

    def _check_contribution(
        self, binding: Binding, agreement: Agreement, release: Contribution | None
    ) -> None:
        """Raise `Refused` if the site's terms would subtract from earlier ones, or cost too much.

        Repeating a noisy release that is paid for tells nothing new, to any set of sources.
        """
        if self._kept(binding).is_paid(self._ledger.entries(), release):
            return
        self._check_subtraction(binding, agreement)
        for breach in self._folder.policy.budget_breaches(agreement.study, self._ledger.spent()):
            raise breach

    def _check_subtraction(self, binding: Binding, agreement: Agreement) -> None:
        export = self._folder.approvals.require(binding.study).export
        if conflict := NewSum(self._folder, agreement, export, self.cohort(binding)).conflict():
            raise Refused("other_sources", conflict)

    def _account(
        self, binding: Binding, agreement: Agreement, state: RunState, spends_budget: bool
    ) -> dict[str, Any]:
        """Return what the ledger says of a reply from the rows, if that reply may still leave."""
        self._check_study(agreement)  # days may have passed since the run was admitted
        study, terms = agreement.study, state.contribution
        account: dict[str, Any] = {"data": self.cohort(binding).digest(), "epsilon": UNBOUNDED}
        # The main target's description is in its summary, and every other site's in the sum.
        if (terms is None) == (self._folder.card.name == agreement.target):
            account["described"] = study.described_as
        if terms is not None:
            self._check_contribution(binding, agreement, terms)
            kept = self._kept(binding)
            account["briefing"] = kept.briefing
            account |= {"sources": agreement.sources, "without": agreement.without}
            if spends_budget and study.private:
                is_paid = kept.is_paid(self._ledger.entries(), terms)
                epsilon, delta = (0, 0) if is_paid else (study.epsilon, study.delta)
                account |= {"epsilon": epsilon, "delta": delta, "release": kept.digest(terms)}
            if not study.private:
                file = self._folder.data_file(self._folder.approvals.require(binding.study).export)
                trace = Trace.of(self.cohort(binding), study.horizon, file)
                trace.store(self._folder.path, binding.study, account["data"])
        return account

    def _write(self, binding: Binding, **fields: Any) -> None:
        where = {"study": binding.study, "roster": binding.roster, "run": binding.run.hex()}
        self._ledger.append(where | fields)
