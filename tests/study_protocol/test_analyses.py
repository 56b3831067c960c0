"""How a study expands into analyses, and what it refuses."""

import tomllib

import pytest
import tomli_w

from study_protocol.base.errors import StudyError
from study_protocol.base.limits import MAX_ANALYSES
from study_protocol.plan.analyses import expand, releases_per_row
from study_protocol.plan.layout import Layout
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study
from tests.helpers import KEYS, study

PRIVATE = {"epsilon": 1, "delta": 1e-6}


def further(categories=None, sites="ABC", **keys):
    return dict([*expand(study(**keys), list(sites), categories).items()][1:])


def listed(base=None, **changes):
    return study(**base or {}, analyses=[{"name": "x", **changes}]).listed["x"]


def test_a_study_without_the_new_keys_has_one_analysis():
    assert not further()
    assert not {"targets", "subgroups", "analyses"} & study().settings().keys()


def test_cuts_and_categories_become_conditions_within_the_studys_own():
    where, splits = {"age": {"from": 60, "below": 90}}, {"age": [55, 75], "sex": []}
    found = further({"sex": ["F", "M"]}, where=where, subgroups=splits)
    assert {name: own.study.where for name, own in found.items()} == {
        "age 55 to below 75": {"age": {"from": 60, "below": 75}},
        "age 75 and over": {"age": {"from": 75, "below": 90}},
        "sex = F": where | {"sex": ("F",)},
        "sex = M": where | {"sex": ("M",)},
    }


def test_declared_levels_give_the_categories_without_the_target():
    assert list(further(levels={"sex": ["M", "F"]}, subgroups={"SEX": []})) == [
        "SEX = M",
        "SEX = F",
    ]


@pytest.mark.parametrize(("targets", "names"), [("all", "BC"), (["c", "A"], "C"), ("B", "B")])
def test_each_further_target_borrows_from_all_the_others(targets, names):
    found = further(targets=targets, sources=["C", "B"])
    assert list(found) == list(names)
    for name, own in found.items():
        assert (own.target, {*own.sources}) == (name, {*"ABC"} - {name})
        assert (own.study.target, {*own.study.sources}) == (name, {*own.sources})


def test_where_is_overridden_column_by_column():
    base = {"where": {"itt": "Y", "age": {"from": 18}}}
    changed = listed(base, where={"ITT": [], "pp": "Y"})
    assert changed.where == {"age": {"from": 18}, "pp": ("Y",)}


def test_defaults_follow_the_changed_keys_also_after_a_round_trip_through_a_file():
    entry = {"name": "x", "horizon": 40, "tolerance": "cv", "competing_values": [2]}
    whole = study(times=[], analyses=[entry])
    stored = Study(**tomllib.loads(tomli_w.dumps(whole.settings())))
    separate = study(times=[], horizon=40, tolerance="cv", competing_values=[2])
    assert whole.listed["x"].settings() == stored.listed["x"].settings() == separate.settings()
    assert stored.digest() == whole.digest()


def test_false_returns_a_key_to_its_default_and_dropped_covariates_lose_their_levels():
    base = {"bias_bound": 0.1, "levels": {"sex": ["F", "M"]}}
    changed = listed(base, bias_bound=False, covariates=["age"])
    assert (changed.bias_bound, changed.levels) == (None, {})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": {"age": {"above": 3}}}, "`from`, `below` or both"),
        ({"where": {"age": {"from": 9, "below": 9}}}, "must be less"),
        ({"subgroups": {"age": [75, 65]}}, "cuts must rise"),
        ({"subgroups": {"age": [65, "old"]}}, "either cuts"),
        ({"subgroups": {"sex": ["F", "f"]}}, "each category once"),
        ({"subgroups": {"event": []}}, "fixed before treatment"),
        ({"subgroups": {"age": [65]}, "where": {"age": [60, 70]}}, "give `where` a range"),
        ({"subgroups": {"age": list(range(100))}}, "102 analyses or more, and the limit is 100"),
        ({"analyses": [{"horizon": 5}]}, "needs a `name`"),
        ({"analyses": [{"name": "x"}]}, "changes nothing"),
        ({"analyses": [{"name": "x", "horizon": 5}]}, "The analysis 'x': The reporting time 20"),
        ({"analyses": [{"name": "x", "tolerence": 5}]}, "Did you mean 'tolerance'"),
        ({"analyses": [{"name": "x", "epsilon": 5}]}, "belongs to the whole study"),
        ({"analyses": [{"name": "x", "seed": 1}, {"name": "X", "seed": 2}]}, "Two analyses"),
        ({"analyses": [{"name": "B", "seed": 1}], "targets": "all"}, "Two analyses"),
        ({"targets": ["Z"]}, "names 'Z', no site"),
        ({"subgroups": {"age": list(range(97))}, "targets": "all"}, "has 101 analyses"),
        (PRIVATE | {"targets": "all"}, "does not cover `targets`"),
        (PRIVATE | {"analyses": [{"name": "x", "target": "B"}]}, "another `target`"),
        (PRIVATE | {"analyses": [{"name": "x", "covariates": []}]}, "reads other columns"),
        (PRIVATE | {"analyses": [{"name": "x", "methods": "ivw"}]}, "the method 'ivw'"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(keys, message):
    with pytest.raises(StudyError, match=message):
        further(**keys)


def test_every_analysis_s_columns_are_named_for_the_policy():
    entry = {"name": "x", "covariates": ["hiv"], "where": {"pp": "Y"}}
    asked = study(subgroups={"race": []}, analyses=[entry])
    assert {*asked.named_columns} - {*study().named_columns} == {"race", "hiv", "pp"}


def test_only_further_targets_repeat_the_dropout_analysis_unless_an_entry_asks():
    entries = [{"name": "x", "seed": 1}, {"name": "y", "dropout_hazards": [1, 3]}]
    found = further(dropout_hazards=[1, 2], targets="B", subgroups={"sex": "F"}, analyses=entries)
    hazards = {name: own.study.dropout_hazards for name, own in found.items()}
    assert hazards == {"sex = F": None, "x": None, "y": (1, 3), "B": (1, 2)}


@pytest.mark.parametrize(
    ("where", "is_within"),
    [
        ({"age": {"from": 65}}, True),
        ({"sex": "F"}, True),
        ({"age": {"below": 65}}, False),
        ({"sex": ["F", "X"]}, False),
        ({"sex": []}, False),
    ],
)
def test_a_condition_within_the_studys_own_only_narrows_its_rows(where, is_within):
    whole = study(where={"age": {"from": 18}, "sex": ["F", "M"]})
    assert (whole.narrowing(whole.overriding({"where": where})) is not None) == is_within


def test_a_row_is_in_one_subgroup_of_each_variable():
    splits, entries = {"sex": [], "age": [50, 60, 70]}, [{"name": "x", "seed": 1}]
    assert releases_per_row(Study(**KEYS, **PRIVATE, subgroups=splits, analyses=entries)) == 4


def test_the_largest_study_compiles_each_analysis_once_and_finds_it_without_a_search():
    entries = [{"name": f"A{n}", "where": {"age": {"from": n}}} for n in range(MAX_ANALYSES - 1)]
    studies = [analysis.study for analysis in further(analyses=entries).values()]
    hashes = {*map(hash, studies)}
    assert len(hashes) == MAX_ANALYSES - 1
    for compiled in (Layout.of, Quantities.of):
        first = [*map(compiled, studies)]
        assert all(compiled(own) is found for own, found in zip(studies, first, strict=True))
    where = {"age": {"from": 18}, "sex": ["F"]}
    assert len({study(where=where), study(where=dict(reversed(where.items())))}) == 1
