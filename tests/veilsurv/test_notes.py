"""Which notes a report shows first, and how it words consistency."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.helpers import KEYS, trial
from tests.veilsurv.test_conclusion import PLAIN, page, said
from veilsurv import demo, fit
from veilsurv.local.federation import Federation
from veilsurv.report import notes

OVERALL = PLAIN | {"methods": "overall", "estimands": "survival_difference"}


def main(result):
    return " ".join(notes.ranked(result).main)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["amp", "flchain"])
def test_a_demo_shows_few_notes_and_doubts_no_unit(name):
    example = demo.load(name)
    advice = Federation(example.study, example.frame).policy_warnings()
    result = fit(example.frame, example.study, repeats=1).annotated(warnings=tuple(advice))
    assert len(notes.ranked(result).main) <= 3
    assert "default policy" not in said(result)
    assert "its unit" not in page(result)
    assert all(text.split(": ")[-1] in page(result) for text in result.findings)


@pytest.mark.parametrize(
    ("factor", "shift", "doubted"),
    [(2.2, 0, True), (1 / 2.54, 0, True), (12, 0, True), (1, 22, False), (0.5, 45, False)],
)
def test_another_unit_is_shown_and_other_patients_are_not(factor, shift, doubted):
    frame = trial()
    frame.loc[frame.site == "C", "age"] = frame.age * factor + shift
    result = fit(frame, **KEYS)
    assert ("C: Column 'age' averages" in main(result)) == doubted
    assert ("Check its unit" in page(result)) == doubted


@pytest.mark.parametrize(("lost", "shown"), [(1, False), (20, True)])
def test_missing_values_are_shown_when_they_are_many(lost, shown):
    frame = trial()
    frame.loc[: lost - 1, "age"] = np.nan
    for rule, word in (("drop", "Dropped"), ("impute", "Imputed")):
        result = fit(frame, **KEYS, missing=rule)
        assert (word in main(result)) == shown
        assert (word in page(result).split("Diagnostics")[0]) == shown
        assert word in page(result)


def test_rows_that_the_study_leaves_out_are_routine():
    frame = trial().assign(kept=lambda rows: rows.index % 5 > 0)
    result = fit(frame, **PLAIN, where={"kept": True}, sources="B")
    assert "eft out" in " ".join(result.findings)
    assert not main(result)


def test_small_sources_stay_in_the_diagnostics_and_the_targets_problems_do_not():
    frame = trial((200, 900, 12))
    result = fit(frame, **PLAIN)
    assert not main(result)
    assert "further note" in said(result)
    own_copy = replace(result, diagnostics={"C": result.diagnostics["C"]}).annotated(mode="site")
    assert "zero weight" in main(own_copy)
    assert "C: Nothing is borrowed" in main(fit(frame, **PLAIN, sources="C"))
    frame.loc[10:199, "event"] = 0
    assert re.match(r"A: The .* arm has .* by the horizon", main(fit(frame, **PLAIN)))


def test_a_note_that_is_not_recognised_is_shown():
    result = fit(trial(), **PLAIN)
    source = result.diagnostics["C"].model_copy(update={"findings": ("Something new.",)})
    assert main(replace(result, diagnostics={"C": source})) == "C: Something new."


def test_no_share_is_given_of_an_effect_that_may_be_none():
    frame = trial((300, 300, 300))
    result = fit(frame.assign(arm=frame.index % 2), **OVERALL)
    assert np.isfinite(result.consistency.retained).all()
    assert np.isinf(result.consistency.retained_upper.iloc[-1])
    for text in (said(result), page(result)):
        assert "That effect may be none, so the share that A retains is undefined" in text
        assert "unbounded" not in text


def test_a_share_with_a_small_denominator_is_not_written_in_thousands():
    result = fit(trial((400, 900, 900)), **OVERALL)
    wide = result.consistency.assign(retained_lower=-201.46, retained_upper=10.45)
    assert "(under -500% to over 500%)" in said(replace(result, consistency=wide))


def test_q_counts_only_the_regions_that_have_an_estimate():
    frame = trial((300, 300, 300, 300))
    frame.loc[(frame.site == "D") & (frame.arm == 1), "event"] = 0
    result = fit(frame, **OVERALL, primary_estimand="hazard_ratio")
    assert "of 4 regions" in said(result)
    assert "on 2 degrees of freedom" in said(result)
