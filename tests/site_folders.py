"""Three sites' folders and a coordinator's, made through the command line."""

import tomllib

import tomli_w

from site_app.custody.folder import SiteFolder
from site_app.custody.state import Store
from site_app.runner import Runner
from study_protocol.exchange.invitation import Invitation
from tests.federated import advance
from tests.helpers import trial, write_study
from veilsurv.cli import main

FRAME = trial()


def cli(*words):
    return main([str(word) for word in words])


class ServingSite:
    """A runner with its state in memory, which any coordinator may ask and which does not wait."""

    def __init__(self, folder):
        self.store = Store()
        self.runner = Runner(folder, self.store, lambda invitation: True)

    def handle(self, request):
        return self.runner.answer_online(request, lambda text: None, seconds=0).reply.content


class Folders:
    def __init__(self, root, address="127.0.0.1:9443"):
        self.root, self.address = root, address
        for name in "ABC":
            self.add_site(name, FRAME[FRAME.site == name])

    def add_site(self, name, rows):
        rows.drop(columns="site").to_csv(self.root / f"{name}.csv", index=False)
        data = self.root / f"{name}.csv"
        assert cli("site", "init", self.root / name, "--name", name, "--data", data) == 0
        self.set_policy(name, min_sources=2)

    def invite(self, names="ABC", folder="hub", options=(), **keys):
        study = write_study(self.root / "study.toml", **keys)
        cards = [self.root / name / "card.toml" for name in names]
        address = ("--address", self.address, *options) if self.address else options
        return cli("coordinator", "init", self.root / folder, study, *cards, *address)

    def agreement(self, folder="hub"):
        return Invitation.load(self.root / folder / "invitation.toml").agreement()

    def approve(self, name, folder="hub", *options):
        confirmed = ("--fingerprint", self.agreement(folder).fingerprint, "--details")
        invitation = self.root / folder / "invitation.toml"
        return cli("site", "approve", self.root / name, invitation, *confirmed, *options)

    def agree(self, names="ABC", **keys):
        assert self.invite(names, **keys) == 0
        assert [self.approve(name) for name in names] == [0] * len(names)
        return self.agreement()

    def set_policy(self, name, **rules):
        path = self.root / name / "policy.toml"
        path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | rules))

    def site(self, name):
        return SiteFolder(self.root / name)

    def lines(self, name):
        """What the ledger's lines are about, with each refusal's code."""
        return [entry.code or entry.what for entry in self.site(name).ledger.entries()]

    def run(self, names="ABC", until=None, without=(), folder="hub"):
        return advance(self.agreement(folder).leaving_out(without), self.participants(names), until)

    def participants(self, names="ABC"):
        """The sites as `site serve` would start them."""
        return {name: ServingSite(self.site(name)) for name in names}
