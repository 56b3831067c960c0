"""List the steps of a run in order. Each side has a handler for each, and refuses all else."""

from dataclasses import dataclass

from study_protocol.exchange import messages
from study_protocol.exchange.messages import Body
from study_protocol.plan.study import Study


@dataclass(frozen=True, kw_only=True)
class Role:
    """Whether a site is the target of some analysis, and whether it is a party to the sum."""

    is_target: bool
    is_source: bool


TARGET = Role(is_target=True, is_source=False)
SOURCE = Role(is_target=False, is_source=True)
BOTH = Role(is_target=True, is_source=True)


@dataclass(frozen=True, kw_only=True)
class Step:
    """A step is one round: a request from the coordinator, and the reply of each site asked.

    `from_rows`: the reply tells something new about the site's rows. The ledger records which
    rows, and counts the loss of privacy as unbounded unless `spends_budget` covers it.
    `spends_budget`: in a study with `epsilon`, the reply holds the noisy release and is charged.
    `relayed`: the coordinator passes the reply on to the other sites.
    `leaves`: what the reply holds, for the steward.
    """

    request: type[Body]
    reply: type[Body]
    from_rows: bool
    spends_budget: bool
    relayed: bool
    leaves: str
    needs_every_reply: bool = True

    @property
    def name(self) -> str:
        """Return the step's name, which is the kind of its request."""
        return self.request.kind

    @property
    def number(self) -> int:
        """Return the step's place in the run, counting from 1."""
        return ROUNDS.index(self.name) + 1

    @property
    def place(self) -> str:
        """Say where the step stands. The result exists before the signatures are asked for."""
        return "Signatures" if self is PUBLISH else f"Round {self.number} of {DECRYPT.number}"

    def leaving(self, study: Study, role: Role) -> str:
        """Say in words what this site's reply holds in this study."""
        if self is PUBLISH and study.publish_weights and role.is_source:
            return f"{self.leaves}, and this site's weights"
        if self is PREPARE and role.is_source:
            return f"{self.leaves}, with {OFFER.leaves}"
        return self.leaves

    def taken_by(self, role: Role) -> "Step | None":
        """Return what a site in this role does in this step's round, if it is asked at all."""
        return next((step for step in steps_of(role) if step.name == self.name), None)


PREPARE = Step(
    request=messages.Prepare,
    reply=messages.TargetPrepared,
    from_rows=True,
    spends_budget=False,
    relayed=True,
    leaves="this site's own estimates, variances and counts, and a briefing sealed to each source",
)
OFFER = Step(  # what a site that is no target does in the same round
    request=messages.Prepare,
    reply=messages.KeyOffer,
    from_rows=False,
    spends_budget=False,
    relayed=False,
    leaves="a one-time public key, and a mask key for the other sources that says that this "
    "site is ready",
)
CONTRIBUTE = Step(
    request=messages.Contribute,
    reply=messages.Ciphertext,
    from_rows=True,
    spends_budget=True,
    relayed=True,
    leaves="this site's terms of the sum, encrypted and masked",
)
DECRYPT = Step(
    request=messages.Decrypt,
    reply=messages.Share,
    from_rows=False,
    spends_budget=False,
    relayed=True,
    leaves="one partial decryption of the sum over all sources",
)
PUBLISH = Step(
    request=messages.Publish,
    reply=messages.Receipt,
    from_rows=False,  # published weights follow from the terms, which `CONTRIBUTE` accounted for
    spends_budget=False,
    relayed=False,
    leaves="a signature of the result",
    needs_every_reply=False,  # the result exists by now, and a lost site must not cost it
)
SCHEDULE = (PREPARE, CONTRIBUTE, DECRYPT, PUBLISH)
STEPS = {step.name: step for step in SCHEDULE}
ROUNDS = tuple(STEPS)


def steps_of(role: Role) -> list[Step]:
    """List the steps that a site in this role takes."""
    summing = (CONTRIBUTE, DECRYPT) if role.is_source else ()
    return [PREPARE if role.is_target else OFFER, *summing, PUBLISH]
