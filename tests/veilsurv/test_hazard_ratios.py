"""The adjusted hazard ratio, the check of proportional hazards and Gray's test, as users meet them.

tests/against_r holds their values to R's, and experiments/hazard_ratios.py measures their levels.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import shapes
from site_app.custody.disclosure import Disclosure
from site_app.estimation.adjusted_hazard import adjustments
from site_app.estimation.hazard import comparisons
from site_app.estimation.proportionality import trend
from site_app.estimation.site_models import SiteModels
from study_protocol.inference.terms import term_count
from study_protocol.plan.study import Study
from tests.helpers import KEYS, ROOT, models, outside_data, rows_of, study, trial
from veilsurv import fit
from veilsurv.approval.disclosure import sentences
from veilsurv.local.federation import Federation
from veilsurv.report.explanations import assumptions

ADJUSTED = {"primary_estimand": "adjusted_hazard_ratio", "estimands": "hazard_ratio"}


def analysed(frame, **keys):
    return shapes.result(shapes.pipeline(frame, study(**ADJUSTED | keys)))


def said(result):
    return " ".join([*result.summary().split(), *assumptions(result)])


def ratios(result, method="target"):
    """The adjusted and then the unadjusted ratio's numbers."""
    rows = (rows_of(result, method, name) for name in ("adjusted_hazard_ratio", "hazard_ratio"))
    return [own[["estimate", "se", "p_value"]].to_numpy()[0] for own in rows]


def test_each_stroke_region_is_as_in_robincar_and_cox_zph():
    reference = pd.read_csv(outside_data("reference/ist_adjusted.csv")).set_index("site")
    settings = Study.load(ROOT / "examples/ist.toml")
    cohorts = Federation(settings, outside_data("data/ist.csv")).cohorts
    assert len(cohorts) == len(reference) == 8
    for cohort in cohorts:
        site, theirs = SiteModels(cohort, settings), reference.loc[cohort.name]
        (adjusted,) = adjustments(site, comparisons(site))
        log_ratio, variance, score, spread = adjusted.summary()
        assert abs(log_ratio - theirs.log_ratio) < 0.02 * theirs.se
        assert abs(np.sqrt(variance) - theirs.se) < 0.02 * theirs.se
        assert abs(score / np.sqrt(spread) - theirs.log_rank_z) < 0.02
        score, spread, _ = trend(adjusted.pair)
        assert score**2 / spread == pytest.approx(theirs.zph_chisq, rel=1e-8)


@pytest.mark.parametrize("method", ["target", "overall"])
def test_a_score_adjusts_as_the_column_that_it_stands_for_would(method):
    frame, keys = trial((300, 200)), {"methods": "overall"}
    by_score = analysed(frame, covariates=[], score={"age": 0.07, "sex = M": 0.3}, **keys)
    frame["risk"] = 0.07 * frame.age + 0.3 * (frame.sex == "M")
    adjusted, unadjusted = ratios(by_score, method)
    assert_allclose(adjusted, ratios(analysed(frame, covariates="risk", **keys), method)[0])
    assert adjusted[1] / adjusted[0] < unadjusted[1] / unadjusted[0] - 1e-3


def test_with_nothing_but_strata_it_is_the_unadjusted_ratio_and_says_so():
    result = analysed(trial(), covariates=[], strata="sex", methods="overall")
    for method in ("target", "overall"):
        assert_allclose(*ratios(result, method))
    assert "has no covariates for it, so the two are equal" in said(result)


def test_an_observational_study_is_pointed_to_the_average_hazard_ratio():
    frame = trial((300, 60))
    frame["arm"] = (frame.age + np.random.default_rng(0).normal(0, 8, len(frame)) > 60) * 1
    text = said(fit(frame, **KEYS | ADJUSTED))
    assert "No conclusion is drawn from it, because the arms are imbalanced" in text
    assert "for randomised arms; without them, use average_hazard_ratio" in text


def few_events(frame, site):
    """Keep four events in each arm of a site."""
    events = frame[(frame.site == site) & (frame.event == 1)].groupby("arm").cumcount()
    frame.loc[events.index[events >= 4], "event"] = 0
    return frame


def test_with_few_events_each_is_left_empty_with_the_reason():
    frame = few_events(trial(), "A")
    frame.loc[(frame.event == 0) & (frame.index % 9 == 0), "event"] = 2
    result = analysed(frame, event_values=1, competing_values=2, methods="overall")
    assert list(result.tests.reason) == ["few_events"] * 3 + [""] * 2
    assert list(np.isnan(ratios(result)).all(axis=1)) == [True, False]
    assert list(result.consistency.regions) == [3, 3]
    for words in (
        "The two arms have fewer than 10 events of interest, so there is no conclusion.",
        "There is no check in A, because an arm has fewer than 5 events of interest.",
        "over all regions (2 of 3 can be checked)",
        "It is left empty, because the two arms have fewer than 10 events of interest.",
        "1 of the 3 regions count without adjustment",
    ):
        assert words in said(result)


def test_too_many_covariates_for_the_rows_leave_it_empty_with_the_reason():
    frame, rng = trial((60, 60)), np.random.default_rng(0)
    noise = {f"x{n}": rng.normal(size=len(frame)) for n in range(7)}
    result = analysed(frame.assign(**noise), covariates=list(noise), methods="overall")
    assert result.estimates.query("estimand == 'adjusted_hazard_ratio'").estimate.isna().all()
    assert "The covariates are too many for the rows" in said(result)
    assert "That is because no region can adjust." in said(result)


@pytest.mark.parametrize("changes", [{"gap": 364}, {"gap": 91, "all_by": 300}])
def test_ties_that_would_decide_the_check_leave_it_empty(changes):
    """First every event is at one visit, and then the last visit finds everybody who is left."""
    shape = replace(shapes.SHAPES["large target"], hazard_ratios=(1, 0.5), **changes)
    settings = shapes.study(shape, estimands="hazard_ratio", methods="target")
    result = shapes.result(shapes.pipeline(shapes.draw(shape, np.random.default_rng(0)), settings))
    assert "no check in A, because the events fall on so few times" in said(result)


def test_an_effect_that_ends_is_found_in_the_regions_that_have_it():
    frame, rng = trial((400, 400, 400)), np.random.default_rng(0)
    early = (frame.arm == 1) & (frame.time < 20) & (frame.site == "A")
    frame.loc[early, "time"] += rng.integers(15, 35, early.sum())
    result = analysed(frame, methods="others")
    checks = result.tests.query("test == 'proportional_hazards'").set_index("method")
    assert checks.p_value.target < 0.001
    assert checks.p_value.others > 0.05
    assert dict(checks.regions) == {"target": 1, "overall": 3, "others": 2}
    assert "The hazards do not seem proportional" in said(result)


def test_a_study_that_asks_for_none_of_this_has_none_and_each_addition_is_previewed():
    frame = trial((100, 60))

    def previews(**keys):
        settings, cohort = study(**keys), models(frame)[0].all_rows
        leaving = Disclosure.of_target(settings, cohort), Disclosure.of_source(settings, 3, 3)
        return [" ".join(sentences(own)) for own in leaving]

    plain = shapes.result(shapes.pipeline(frame, study(methods="overall")))
    assert plain.tests.empty
    assert "tests.csv" not in plain.data_files()
    unadjusted = {"estimands": "hazard_ratio", "methods": "overall"}
    for keys, at_target, at_source in (
        (unadjusted, "checks proportional hazards", "checks proportional hazards"),
        (unadjusted | ADJUSTED, "adjusted for the covariates", "what the covariates take off"),
        ({"event_values": 1, "competing_values": 2}, "Gray's statistic", ""),
        ({"dropout_hazards": 2}, "how many of each treated arm dropped out", ""),
    ):
        target, source = previews(**keys)
        assert at_target in target
        assert at_source in source
        assert at_target not in "".join(previews(methods="overall"))
    assert term_count(study(dropout_hazards=2)) == term_count(study())
