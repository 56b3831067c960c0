"""What the report says of dropouts, tests and the other regions claims no more than the numbers."""

import numpy as np
import pytest

from site_app.custody.disclosure import Disclosure
from study_protocol.base.errors import DataError
from tests.helpers import KEYS, models, trial
from tests.veilsurv.test_dropout import COMPETING, analysed, with_reasons
from tests.veilsurv.test_other_regions import ASKED, PLAIN, said, with_effects
from veilsurv import fit
from veilsurv.approval.disclosure import sentences
from veilsurv.report.diagnostic_tables import participants
from veilsurv.report.dropout import dropout_paragraph
from veilsurv.report.regional_tables import against_others


def many_dropouts():
    frame = trial((900, 60))
    frame.loc[(frame.index % 2 == 0) & (frame.time > 5), ["time", "event"]] = 5, 0
    return frame


def test_a_ratio_that_has_no_conclusion_has_no_verdict():
    frame = with_effects(2, 2, 2, rows=300)
    frame["age"] = 60 + frame.index % 7 + 5 * frame.arm
    result = fit(frame, **ASKED | {"covariates": "age"}, primary_estimand="hazard_ratio")
    assert "No conclusion is drawn from it" in said(result)
    assert "Methods 1 and 2 are not assessable, because the arms are imbalanced" in said(result)
    rows = {row[0]: list(row[-2:]) for row in against_others(result).rows}
    assert rows["Unadjusted hazard ratio"] == ["not assessable"] * 2
    assert rows["Survival difference"] == ["met"] * 2


def test_a_median_that_is_not_given_has_no_verdict():
    frame = with_effects(1.7, 1.7, 1.7, rows=1000)
    frame["time"] = np.ceil(frame.time / 10) * 10
    keys = {"primary_estimand": "median_difference", "horizon": 90, "times": 90}
    text = said(fit(frame, **ASKED | keys))
    assert "not assessable, because the estimate for all regions is not given" in text
    assert "0 regions" not in text


def test_the_other_regions_and_the_shrinkage_say_whom_they_leave_out():
    frame = with_effects(2, 2, 2, 2, rows=300)
    whole = said(fit(frame, **ASKED))
    frame.loc[(frame.site == "D") & (frame.time > 30), ["time", "event"]] = 30, 0
    short = said(fit(frame, **ASKED))
    for sentence in ("leaves out 1 of the 3 other regions", "Only 3 of the 4 regions have an"):
        assert (sentence in whole, sentence in short) == (False, True)


def test_with_several_arms_it_is_said_what_allows_for_them():
    frame = with_reasons(trial((450, 300)))
    frame["arm"] *= 1 + frame.index % 4 // 2
    keys = {"arms": [1, 2], "control": 0, "multiplicity": "bonferroni", "covariates": []}
    result = fit(frame, **KEYS | keys | COMPETING, methods="others")
    assert "p-values have Bonferroni's correction" in said(result)
    assert "(95% interval, not simultaneous, " in said(result)
    competing = frame.query("site == 'B' and arm == 0 and event == 2 and time <= 60")
    row = next(row for row in participants(result).rows if row[0] == "Other regions")
    assert row[4].startswith(f"{len(competing)} (")


def test_a_large_p_is_not_said_to_show_proportional_hazards():
    text = said(fit(with_effects(2, 2), **PLAIN))
    assert "That is no evidence of a change over time, and no proof that there is none" in text


def test_a_listed_analysis_brings_its_failed_check_and_its_dropouts_into_the_report():
    frame = with_effects(1, 1)
    frame.loc[(frame.arm == 0) & (frame.time < 20), "time"] += 20
    frame.loc[(frame.index % 7 == 0) & (frame.time > 30), ["time", "event"]] = 30, 0
    entries = [
        {"name": "Cox", "primary_estimand": "hazard_ratio"},
        {"name": "Dropouts", "dropout_hazards": [2]},
    ]
    result = fit(frame, **KEYS | {"covariates": []}, analyses=entries)
    assert result.analyses["Cox"].tests.p_value[0] < 0.001
    assert "Cox. Its hazards do not seem proportional (p < 0.001)" in said(result)
    tips = dropout_paragraph(result.analyses["Dropouts"])
    assert f"Dropouts. Dropout tipping point: {tips}" in said(result)


def test_censorings_are_called_dropouts_only_where_the_study_names_their_codes():
    frame = with_reasons(trial((300, 60)))
    unnamed, named = (analysed(frame, dropout_values=code, **COMPETING) for code in (None, 8))
    assert "were censored before time 60, and all count as dropouts" in dropout_paragraph(unnamed)
    assert "participants dropped out before time 60." in dropout_paragraph(named)


def test_a_benefit_beyond_the_margin_is_not_taken_to_bear_what_the_margin_does():
    keys = {"primary_estimand": "risk_ratio", "margin": 3}
    result = analysed(many_dropouts(), dropout_hazards=[1.01, 5, 20], **keys)
    assert list(result.dropout.upper < 1) == [True, False, False]
    assert "shows non-inferiority even if" in (text := dropout_paragraph(result))
    assert "Of the listed factors, 5 is the first at which it no longer shows benefit" in text
    mild = analysed(many_dropouts(), dropout_hazards=1.01, **keys)
    assert "It also shows benefit at every listed factor" in dropout_paragraph(mild)


@pytest.mark.parametrize(("factors", "scale"), [([1.01], "linear"), ([0.01, 0.1, 100], "log")])
def test_the_figure_has_the_tipping_point_and_room_for_every_factor(factors, scale):
    result = analysed(many_dropouts(), dropout_hazards=factors, primary_estimand="risk_ratio")
    point, axes = result.dropout_tipping_point["treated"], result.plot("dropout").axes[0]
    assert point > 1.01
    assert [point, point] in [list(line.get_xdata()) for line in axes.lines]
    assert (axes.get_xscale(), axes.get_yscale()) == (scale, "log")


def test_the_advice_on_a_dropout_code_that_nobody_has_is_a_sentence():
    with pytest.raises(DataError, match="If this site has none, list it in `censored_values` too"):
        analysed(with_reasons(trial()), dropout_values=9, **COMPETING)


def test_the_steward_is_told_that_analyses_of_dropouts_can_be_subtracted():
    frame = with_reasons(trial((300, 60)))
    frame.loc[
        frame.query("site == 'A' and arm == 1 and event == 0 and time < 50").index[0], "event"
    ] = 9
    keys = KEYS | COMPETING | {"covariates": [], "dropout_values": 8, "dropout_hazards": 2}
    entry = {"name": "More", "dropout_values": [8, 9], "dropout_hazards": 2}
    result = fit(frame, **keys, analyses=[entry])
    assert result.analyses["More"].context.dropouts[0].count == result.context.dropouts[0].count + 1
    target = models(frame, **keys)[0]
    told = " ".join(sentences(Disclosure.of_target(target.study, target.cohort)))
    assert "can be subtracted, even if they differ by one dropout" in told
