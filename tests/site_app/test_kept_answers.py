"""What a site keeps so that it can go on: its noisy release, and a result that it has signed."""

import json
import re
from datetime import UTC, datetime

import pytest

from site_app.custodian import SiteOutcome
from site_app.custody.releases import KeptRelease
from site_app.custody.steward import Steward
from site_app.runner import pending_results
from study_protocol.base.errors import InputError
from study_protocol.exchange.attestation import Attestation
from study_protocol.exchange.refusals import Refused
from tests.lone_site import PRIVATE, ROWS, Site, terms


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_a_release_is_kept_for_one_study_rows_and_briefing(tmp_path):
    KeptRelease(tmp_path, *"abc").store(terms(1))
    assert KeptRelease(tmp_path, *"abc").load().model_dump() == terms(1).model_dump()
    assert not any(KeptRelease(tmp_path, *other).load() for other in ("xbc", "axc", "abx"))


def test_a_rerun_repeats_the_release_and_is_approved_though_the_budget_is_spent(site):
    site.set_policy(epsilon_budget=2)
    first = site.contribute(approval := site.approve(**PRIVATE))
    binding = site.admit(site.approve(**PRIVATE))
    repeated = Steward(site.folder).contribution(binding, lambda: terms(1))
    again = site.send(binding, "ciphertext", repeated)
    assert not repeated.comparisons[""].distance.any()
    assert (first.epsilon, first.delta, again.epsilon, again.delta) == (2, 1e-6, 0, 0)
    assert first.release == again.release != ""
    with pytest.raises(Refused, match="2 is spent and the study needs 2"):
        site.admit(site.approve(approval.invitation), briefing="second")
    assert [breach.code for breach in site.review(seed=1, **PRIVATE).breaches] == ["privacy_budget"]


def test_a_release_that_is_not_the_kept_one_is_charged_even_if_its_numbers_are_equal(site):
    lines = [site.contribute(approval := site.approve(**PRIVATE))]
    lines.append(site.send(site.admit(approval), "ciphertext", terms(1)))
    next((site.folder.path / "releases").iterdir()).unlink()
    lines.append(site.contribute(approval))
    assert len({line.release for line in lines}) == 3
    assert site.ledger.spent() == pytest.approx((6, 3e-6))


def test_a_release_that_was_drawn_and_never_left_is_not_paid_for(site):
    binding = site.admit(approval := site.approve(**PRIVATE))
    Steward(site.folder).contribution(binding, terms)
    site.set_policy(epsilon_budget=1)
    with pytest.raises(Refused, match="epsilon_budget is 1"):
        site.admit(approval)


@pytest.mark.parametrize("damage", [{"release": "AAAA"}, {"release": None}])
def test_a_damaged_release_is_not_silently_drawn_again(site, damage):
    site.contribute(approval := site.approve(**PRIVATE))
    (path,) = (site.folder.path / "releases").iterdir()
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(InputError, match="next run spends budget on a new release"):
        site.admit(approval)


BRIEFINGS = {"": b"briefing", "Per protocol": b"another"}


def signed(site, binding):
    """Have the steward keep a made-up result of this run, and return what it kept."""
    steward = Steward(site.folder)
    assert steward.result is None
    agreement = steward.agreement(binding)
    attestation = Attestation.of(agreement, binding, b"result", {})
    steward.keep(SiteOutcome("B", agreement, attestation, [0.5], BRIEFINGS, steward, None))
    return steward.result


def test_a_signed_result_is_kept_until_its_report_is_written(site):
    binding = site.admit(approval := site.approve(), without="D")
    kept = signed(site, binding)
    (left,) = pending_results(site.folder)
    assert left.file == kept.file == site.folder.path / "pending" / f"{binding.run.hex()}.json"
    assert (left.path, left.path.parent) == (kept.path, site.folder.path / "results")
    for outcome in (kept.outcome, left.outcome):
        assert (outcome.site, [*outcome.weights], outcome.briefings) == ("B", [0.5], BRIEFINGS)
        assert outcome.agreement.binding(binding.run) == binding
        assert (outcome.attestation.result, type(outcome.custodian)) == (b"result", Steward)
    assert left.outcome.analyses().rows.digest() == approval.entry.data
    left.done()
    assert not list(pending_results(site.folder))


def test_a_result_is_never_reported_from_rows_that_changed_since(site):
    signed(site, site.admit(site.approve()))
    site.export(ROWS.iloc[1:])
    with pytest.raises(Refused, match="its data changed"):
        next(pending_results(site.folder)).outcome.analyses()


def test_a_run_has_one_folder_for_its_report_named_by_its_time(site):
    binding = site.admit(site.approve())
    path, run = signed(site, binding).path, binding.run.hex()[:8]
    time = datetime.fromisoformat(re.fullmatch(rf"(\d{{8}}T\d{{6}}Z)-{run}", path.name)[1])
    assert abs(datetime.now(UTC) - time).total_seconds() < 600
    (begun := path.with_name(f"20200101T000000Z-{run}")).mkdir(parents=True)
    assert signed(site, binding).path == begun
