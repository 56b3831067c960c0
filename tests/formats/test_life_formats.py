"""The invitation and the ledger at version 3, and a tally. Never edit the samples."""

import hashlib
from pathlib import Path

from site_app.custody.ledger import Ledger
from site_app.custody.tallies import Tally
from site_app.reading import read_site
from study_protocol.base.files import read_record, read_settings
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Card
from tests.lone_site import ROWS

LIFE = Path(__file__).parent / "v3" / "life"


def test_an_invitation_and_the_line_that_approved_it_open():
    invitation = Invitation.load(LIFE / "invitation.toml")
    key = read_settings(LIFE / "card.toml", Card).public
    line = Ledger(LIFE / "ledger.jsonl", [key], None).entries()[-1]
    assert (invitation.earlier_sums, line.exposes) == ((("B", "C", "D"),), ("E",))
    assert (line.data_cut, line.deadline) == ("December", invitation.deadline.isoformat())
    assert line.sha256 == hashlib.sha256(invitation.text().encode()).hexdigest()
    assert line.study == invitation.agreement().study_digest


def test_an_earlier_invitation_has_no_deadline_and_is_written_as_it_was():
    path = LIFE.parents[1] / "v2" / "invitation.toml"
    invitation = Invitation.load(path)
    assert (invitation.deadline, invitation.text()) == (None, path.read_text())


def test_a_tally_still_compares_with_new_rows():
    study = Invitation.load(LIFE / "invitation.toml").agreement().study
    kept = read_record(LIFE / "tally.json", Tally)
    for gone in (0, 4):
        assert (
            Tally.of(read_site(ROWS.iloc[gone:], study, "B"), study).people_differing(kept) == gone
        )
