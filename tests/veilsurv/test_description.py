"""`describe`: the table of participants against the rows, in every way of running a study."""

import io
from dataclasses import replace

import docx
import numpy as np
import pandas as pd
import pytest

import veilsurv
from site_app.custody.policy import Policy
from study_protocol.inference.vectors import from_digits, in_digits
from tests.helpers import KEYS, assert_same, study, trial
from tests.site_folders import FRAME
from tests.veilsurv.test_file_exchange import Exchange
from veilsurv.flower.local import run_locally
from veilsurv.local.federation import Federation

DESCRIBE = {"describe": True, "levels": {"sex": ["F", "M"]}}


def values(result, **where):
    table = result.participants
    return table[(table[list(where)] == pd.Series(where)).all(axis=1)].value.tolist()


@pytest.fixture
def exchange(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    monkeypatch.setattr(veilsurv.Result, "files", lambda result: result.files_from(None))
    return Exchange(tmp_path, capsys)


@pytest.fixture(scope="module")
def rows():
    frame = trial((150, 200, 250, 200)).assign(itt="Y")
    frame.loc[frame.site == "B", "age"] += 6
    frame.loc[frame.site == "D", "time"] = frame.time.clip(upper=45)
    frame.loc[(frame.site == "D") & (frame.time == 45), "event"] = 0
    frame.loc[::11, "itt"], frame.loc[::13, "time"], frame.loc[::7, "age"] = "N", np.nan, np.nan
    return frame


def described(frame, **keys):
    return veilsurv.fit(
        frame, **KEYS | DESCRIBE | {"where": {"itt": "Y"}, "missing": "impute"} | keys
    )


def test_without_protection_every_number_is_that_of_the_rows(rows):
    result = described(rows, min_cell=1)
    for group, sites in {"target": "A", "others": "BCD", "all": "ABCD"}.items():
        read = rows[rows.site.isin(list(sites))]
        selected = read[read.itt == "Y"]
        own = selected.dropna(subset="time")
        flow = [len(read), len(selected), len(selected) - len(own), len(own), own.age.isna().sum()]
        assert values(result, group=group, section="flow") == flow
        for arm, (_, people) in zip(["control", "treated"], own.groupby("arm"), strict=True):
            at = {"group": group, "arm": arm}
            assert values(result, **at, section="baseline", variable="age") == pytest.approx(
                [people.age.count(), people.age.mean(), people.age.std(), people.age.isna().sum()]
            )
            sexes = [(people.sex == sex).sum() for sex in "FM"]
            assert values(result, **at, statistic="rows") == [len(people), *sexes]
            assert values(result, **at, statistic="events") == [
                people.event[people.time <= 60].sum()
            ]
            at_risk = [(people.time >= time).sum() for time in KEYS["times"]]
            assert values(result, **at, statistic="at_risk") == at_risk
    flattened = sum("flattened" in " ".join(own.findings) for own in result.diagnostics.values())
    assert values(result, group="others", section="sites") == [3, 0, flattened, 1, 0]


def test_describing_changes_no_estimate_and_adds_nothing_unless_asked(rows):
    plain = described(rows, describe=False)
    assert_same(described(rows), plain, 0)
    assert plain.study.digest() == described(rows, describe=None).study.digest()
    assert "participants.csv" not in plain.data_files()


def test_balance_and_sizes_are_those_of_the_sites_own_diagnostics():
    frame = trial((600, 900))
    frame.loc[frame.site == "B", "age"] += 5
    frame.loc[(frame.site == "A") & (frame.arm == 1), "age"] += 4
    result = veilsurv.fit(frame, **KEYS | DESCRIBE, propensity="logistic")
    target, source = result.diagnostics.values()
    arms = [target.arm_balance[model]["age"] for model in ("unweighted", "logistic")]
    sites = [source.target_balance[kind]["age"] for kind in ("unweighted", "weighted")]
    assert min(arms[0], sites[0]) > 0.3
    for section, expected in (("arm_balance", arms), ("target_balance", sites)):
        assert values(result, section=section, variable="age") == pytest.approx(expected, abs=0.03)
    effective = sum(values(result, group="others", statistic="effective_size"))
    assert source.effective_size - 20 < effective <= source.effective_size < 850


@pytest.mark.slow
def test_withheld_and_one_armed_sources_are_counted_and_named_on_request():
    frame = trial((150, 200, 200, 200))
    frame.loc[frame.site == "B", "age"] *= 12
    frame.loc[frame.site == "C", "arm"] = 0
    keys = KEYS | DESCRIBE | {"describe": "by_site", "sources": ["D", "c", "B"]}
    result = veilsurv.fit(frame, **keys)
    assert values(result, group="others", section="sites") == [3, 1, 0, 0, 1]
    assert values(result, site="B", statistic="effective_size") == [0, 0]
    assert values(result, site="c", section="arms", statistic="rows") == [200, 0]
    page = result.files_from(None)["report.html"].decode()
    assert "lending nothing: 1 (B)." in page
    encrypted = run_locally(Federation(result.study, frame), lambda text: None)
    pd.testing.assert_frame_equal(encrypted.participants, result.participants)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_numbers_scale_does_not_matter_to_the_sum(unit):
    parts = np.random.default_rng(0).normal(5, 1, (50, 3)) * unit**2 * 1e5
    digits = sum(in_digits(part) for part in parts)
    assert np.abs(digits).max() < 3e13
    np.testing.assert_allclose(from_digits(digits), parts.sum(axis=0), rtol=1e-10)


def test_what_the_description_needs_is_named():
    with pytest.raises(veilsurv.DataError, match=r'levels\.sex = \["F", "M"\]'):
        veilsurv.fit(FRAME, **KEYS, describe=True)
    with pytest.raises(veilsurv.StudyError, match="does not cover `describe`"):
        study(**DESCRIBE, epsilon=1, delta=1e-5)
    with pytest.raises(veilsurv.StudyError, match="list them in `sources`"):
        study(describe="by_site")
    with pytest.raises(veilsurv.StudyError, match="by_site"):
        study(describe="yes")


def test_a_policy_allows_nothing_new_unless_it_says_so():
    def broken(policy, **keys):
        return [b.code for b in policy.study_breaches(study(**keys), 3, is_target=False)]

    named, allowing = {"describe": "by_site", "sources": "B"}, Policy(allow_description=True)
    assert broken(Policy(format_version=2), describe=True) == ["allow_description"]
    assert broken(allowing, describe=True) == []
    assert broken(allowing, describe=True, min_cell=2) == ["min_cell"]
    assert broken(allowing, **named) == ["allow_named_description"]
    assert broken(allowing, survey=True) == ["allow_survey"]


@pytest.mark.slow
def test_by_files_the_coordinator_gets_a_signed_table_and_a_whole_report(exchange, capsys):
    keys = DESCRIBE | {"variables": {"age": {"label": "<Age>"}}}
    assert exchange.invite(**keys) == 0
    assert exchange.approve("B") != 0
    assert "allow_description is false" in capsys.readouterr().err
    for name in "ABC":
        exchange.set_policy(name, allow_description=True)
        assert exchange.approve(name) == 0
        assert "a description of the participants, by arm" in " ".join(
            capsys.readouterr().out.split()
        )
    exchange.rounds(4)
    saved = veilsurv.Result.load(exchange.out)
    pd.testing.assert_frame_equal(
        saved.participants, veilsurv.fit(FRAME, **KEYS | keys).participants
    )
    for name, message in (("A", "summary"), ("B", "ciphertext")):
        lines = exchange.site(name).ledger.entries()
        assert [line.what for line in lines if line.described == "description"] == [message]
    page = (exchange.out / "report.html").read_text()
    word = docx.Document(io.BytesIO((exchange.out / "report-tables.docx").read_bytes()))
    headings = " ".join(paragraph.text for paragraph in word.paragraphs)
    for title in (
        "From rows to participants",
        "Numbers at risk",
        "Balance before",
        "Effective size",
    ):
        assert title in page
        assert title in headings
    assert ("Ask the sites" in page, "&lt;Age&gt;" in page) == (False, True)
    assert all(row.cells[1].text for row in word.tables[0].rows)
    assert "participants.csv" in exchange.verify()
    forged = saved.participants.replace({"value": {150.0: 151.0}})
    replace(saved, participants=forged).save(exchange.out, figures=False)
    assert "participants.csv is not what follows" in exchange.verify(status=1)
