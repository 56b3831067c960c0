"""One real site's folder, whose steward decides and answers without other sites or encryption."""

import os
import tomllib

import numpy as np
import tomli_w

from secure_agg import Identity
from site_app.contribution import Contribution
from site_app.custody import review
from site_app.custody.approval import Export
from site_app.custody.folder import SiteFolder
from site_app.custody.state import Reply
from site_app.custody.steward import Steward
from site_app.participant import RunState
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Card
from study_protocol.inference.terms import Discrepancy
from tests.helpers import KEYS, trial

PRIVATE = {"epsilon": 2, "delta": 1e-6}
LAYOUT = {"delimiter": ",", "header_line": 1}  # finding these is most of the time that a read takes
HALF, OTHER_HALF = {"where": {"half": "Y"}}, {"where": {"half": "N"}}


def people(seed=0):
    return trial((120,), seed).drop(columns="site").assign(half=["Y", "N"] * 60, PARAMCD="OS")


def card(name):
    return Card(name=name, identity=Identity.generate().public.data.hex())


def terms(value=0.0):
    cells = np.full((2, 4), value)
    found = Discrepancy(distance=cells, precision=cells, covariance=cells)
    return Contribution(comparisons={"": found})


ROWS, STRANGERS = people(), people(seed=1)
CARDS = {name: card(name) for name in "ACDE"}


class Site:
    """The site B. Its policy names B.csv, which holds `ROWS`."""

    def __init__(self, root):
        self.root = root
        self.folder = SiteFolder.create(root / "B", "B", self.export(ROWS))
        self.ledger, self.approvals = self.folder.ledger, self.folder.approvals
        self.set_policy(min_sources=2, mapping=LAYOUT)

    def export(self, rows, name="B.csv"):
        rows.to_csv(self.root / name, index=False)
        return self.root / name

    def write(self, name, text):
        (self.root / name).write_text(text)
        return self.root / name

    def set_policy(self, **rules):
        path = self.folder.path / "policy.toml"
        path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | rules))

    def invitation(self, names="ABCD", hub=1, **keys):
        """Invite these sites to the usual study with `keys` changed, as coordinator `hub`."""
        sites = [(CARDS | {"B": self.folder.card})[name] for name in names]
        study = {key: value for key, value in (KEYS | keys).items() if value is not None}
        return Invitation(coordinator_key=str(hub) * 128, study=study, sites=sites)

    def review(self, invitation=None, file=None, mapping=None, subjects=None, **keys):
        invitation, files = invitation or self.invitation(**keys), Export(file, mapping)
        return review.review(self.folder, invitation, files, subjects=subjects)

    def approve(self, *given, **keys):
        review.approve(reviewed := self.review(*given, **keys))
        return self.approvals.require(reviewed.invitation.agreement().study_digest)

    def approve_under(self, protocol, *given, **keys):
        """Approve as an earlier protocol did, which ended no other approval."""
        reviewed = self.review(*given, **keys)
        self.approvals.add(reviewed.invitation, reviewed.export, reviewed.cohort, [])
        fields = {"what", "study", "roster", "sha256", "data", "rows"}
        line = self.ledger.entries()[-1].model_dump(include=fields)
        self.ledger.append(line | {"protocol": protocol})
        return self.approvals.find(line["study"])

    def admit(self, approval, without="", briefing="first"):
        """Start a new run, and return its binding."""
        binding = approval.agreement.leaving_out(without).binding(os.urandom(16))
        Steward(self.folder).admit(binding)
        if briefing:
            Steward(self.folder).accept(binding, briefing)
        return binding

    def send(self, binding, kind, contribution=None, **fields):
        """Let a reply leave, and return its line of the ledger."""
        state = RunState(binding=binding, contribution=contribution)
        reply = Reply(step="", kind=kind, content=b"1", **fields)
        Steward(self.folder).record(binding, reply, state)
        return self.ledger.entries()[-1]

    def contribute(self, approval, without="", briefing="first"):
        """Add this site's terms to a new run's sum, and return the ledger's line for that."""
        binding = self.admit(approval, without, briefing)
        return self.send(binding, "ciphertext", Steward(self.folder).contribution(binding, terms))

    def lines(self):
        return [entry.what for entry in self.ledger.entries()]
