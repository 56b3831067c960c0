"""What must not change a result, for every estimand and method in every shape of trial.

The studies ask for whatever the catalogue and `METHODS` hold, and every table is compared, so a new
entry or column is covered as soon as it exists.
"""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from experiments import shapes
from experiments.shapes import DAYS_IN, SHAPES
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import METHODS

IN_UNITS = ["estimate", "se", "lower", "upper", "region", "overall", "others", "tau"]
IN_UNITS += ["versus_others", "versus_others_lower", "versus_others_upper"]
LABELS = ["method", "site", "estimand", "time", "arm"]
every_shape = pytest.mark.parametrize("name", SHAPES)
UNADJUSTED = [name for name, shape in SHAPES.items() if not (shape.covariates or shape.strata)]
SWAPPABLE = [
    name
    for name, shape in SHAPES.items()
    if all(shape.arms_of(region) == 2 for region in shape.regions)
]


@cache
def trial(name):
    return shapes.draw(SHAPES[name], np.random.default_rng(0))


def tables(shape, frame, **keys):
    """Every table of the result by name, with times in days and an estimand in every row."""
    study = shapes.study(shape, bias_bound=0.02, **keys)
    result, found = shapes.result(shapes.pipeline(frame, study)), {}
    for field in fields(result):
        if isinstance(table := getattr(result, field.name), pd.DataFrame) and len(table):
            table = table.assign(estimand=table.get("estimand", study.tipped.name))
            in_time = each(table, lambda entry: entry.scale.in_time)
            table.loc[in_time, table.columns.intersection(IN_UNITS)] *= DAYS_IN[shape.unit]
            if "time" in table:
                table["time"] = (table.time * DAYS_IN[shape.unit]).round(6)
            found[field.name] = table
    return found


def each(table, ask):
    return np.array([ask(CATALOGUE[name]) for name in table.estimand], dtype=bool)


@cache
def original(name):
    return tables(SHAPES[name], trial(name))


def in_order(table):
    labels = [label for label in LABELS if label in table]
    return table.sort_values(labels, kind="stable", ignore_index=True)


def assert_unchanged(found, expected):
    for name, table in expected.items():
        assert_frame_equal(found[name], table, rtol=1e-5, atol=1e-7, obj=name)


def test_every_estimand_method_and_table_is_compared():
    estimates = pd.concat([original(name)["estimates"] for name in SHAPES]).dropna(subset="lower")
    assert set(estimates.estimand) == set(CATALOGUE)
    assert set(estimates.method) == {*METHODS, "bounded"}
    filled = {name for name, table in original("continuous").items() if len(table)}
    assert filled >= {"estimates", "weights", "bands", "tipping", "consistency"}


@pytest.mark.slow
@every_shape
def test_the_unit_of_time_changes_nothing(name):
    shape, frame = SHAPES[name], trial(name)
    for unit in sorted(DAYS_IN.keys() - {shape.unit}):
        converted = frame.assign(time=frame.time * DAYS_IN[shape.unit] / DAYS_IN[unit])
        assert_unchanged(tables(replace(shape, unit=unit), converted), original(name))


@every_shape
def test_the_grid_step_changes_nothing(name):
    shape = SHAPES[name]
    step = 10 / DAYS_IN[shape.unit]
    assert_unchanged(tables(shape, trial(name), grid_step=step), original(name))


@every_shape
def test_the_order_of_the_rows_changes_nothing(name):
    frame = trial(name).sample(frac=1, random_state=0)
    assert_unchanged(tables(SHAPES[name], frame), original(name))


@every_shape
def test_the_names_of_the_arms_change_nothing(name):
    """The new names sort in another order than the old."""
    shape, frame = SHAPES[name], trial(name)
    names = dict(zip(shape.arms, ["a", "b", "c"], strict=False))
    control, *treated = names.values()
    keys = {"control": control, "arms" if len(treated) > 1 else "treated": treated}
    found = tables(shape, frame.replace({"arm": names}), **keys)
    back = {"arm": {new: old for old, new in names.items()}}
    assert_unchanged({key: table.replace(back) for key, table in found.items()}, original(name))


@pytest.mark.parametrize("name", [name for name, shape in SHAPES.items() if shape.covariates])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_covariates_unit_and_the_names_of_the_sites_change_nothing(name, factor):
    frame, names = trial(name), {"A": "zulu", "B": "yankee", "C": "9"}
    frame = frame.assign(age=(frame.age - 1000) * factor, site=frame.site.map(names))
    found = tables(SHAPES[name], frame, target="zulu")
    back = {"site": {new: old for old, new in names.items()}}
    assert_unchanged(
        {key: in_order(table.replace(back)) for key, table in found.items()},
        {key: in_order(table) for key, table in original(name).items()},
    )


def other_arms(entry):
    """The estimand that says of the other arm what `entry` says of its own."""
    if entry.is_contrast:
        return entry.name
    terms = tuple(replace(term, treated=not term.treated) for term in entry.terms)
    return next(other.name for other in CATALOGUE.values() if other.terms == terms)


def mirrored(table):
    """What `table` would be with the arms swapped."""
    table = table.assign(estimand=[other_arms(CATALOGUE[name]) for name in table.estimand])
    contrast = each(table, lambda entry: entry.is_contrast)
    ratio, old = each(table, lambda entry: entry.scale.logarithmic), table.copy()
    for column in table.columns.intersection(IN_UNITS).difference(["se", "tau"]):
        side = column.split("_")[-1]
        values = old[column.replace(side, {"lower": "upper", "upper": "lower"}.get(side, side))]
        table[column] = np.select([ratio, contrast], [1 / values, -values], old[column])
    if "se" in table:
        table["se"] = np.where(ratio, old.se / old.estimate**2, old.se)
    return table


def assert_within_a_tenth_of_an_error(found, expected):
    """Estimates and limits agree. Medians are left out: the least change in a curve can move one
    to the next event or visit."""
    labels = expected.columns.intersection(LABELS)
    assert_frame_equal(found[labels], expected[labels])
    kept = ~each(expected, lambda entry: entry.reads("median"))
    found, expected = found[kept], expected[kept]
    ratio = each(expected, lambda entry: entry.scale.logarithmic)
    for column in ("estimate", "lower", "upper"):
        assert (found[column].isna() == expected[column].isna()).all()
        # A ratio's error grows in proportion to the ratio.
        error = expected.se * np.where(ratio, expected[column] / expected.estimate, 1)
        moved = abs(found[column] - expected[column]) / error
        assert moved.max() < 0.1, expected.loc[moved.idxmax()]


@pytest.mark.slow
@pytest.mark.parametrize("name", SWAPPABLE)
def test_swapping_the_arms_mirrors_the_result(name):
    """A band's quantile comes from seeded draws, and the folds are dealt arm by arm. So bands are
    mirrored up to the draws, and a result with covariates up to what another seed would do, which
    more deals of the folds make small."""
    shape, keys = SHAPES[name], {} if name in UNADJUSTED else {"repeats": 30}
    straight = tables(shape, trial(name), **keys) if keys else original(name)
    swapped = tables(shape, trial(name), control=shape.arms[1], treated=shape.arms[0], **keys)
    found = {key: in_order(mirrored(table)) for key, table in swapped.items()}
    expected = {key: in_order(table) for key, table in straight.items()}
    band, own_band = (part.pop("bands")[["lower", "upper"]] for part in (found, expected))
    assert (abs(band - own_band).max(axis=1) <= 0.03 * (own_band.upper - own_band.lower)).all()
    if name in UNADJUSTED:
        assert_unchanged(found, expected)
    else:
        assert_within_a_tenth_of_an_error(found["estimates"], expected["estimates"])


@every_shape
def test_a_single_stratum_or_a_constant_covariate_changes_nothing(name):
    shape, frame = SHAPES[name], trial(name).assign(centre="only", dose=5.0)
    study = shapes.study(shape)
    keys = {"strata": [*(study.strata or ()), "centre"], "covariates": [*study.covariates, "dose"]}
    assert_unchanged(tables(shape, frame, **keys), original(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", UNADJUSTED)
def test_a_useless_covariate_moves_kaplan_meier_by_chance_alone(name):
    """Noise is never quite balanced, and adjusting for it moves one trial of n rows by up to about
    1/√n standard errors: often over 0.1 at these sizes. So it is the mean move, over many trials,
    that must be under 0.1, and the spread must be no more than chance explains."""
    shape = shapes.resized(SHAPES[name], SHAPES[name].regions[0].rows)
    plain = shapes.study(shape, methods=["target"])
    adjusted, moves = plain.replace(covariates=["noise"]), []
    kept = ~Quantities.of(plain).each(lambda entry: entry.reads("median"))
    for rng in np.random.default_rng(0).spawn(12):
        frame = shapes.draw(shape, rng).assign(noise=lambda f, rng=rng: rng.normal(size=len(f)))
        ours, theirs = (shapes.pipeline(frame, s).fuser().target for s in (adjusted, plain))
        moves.append((ours.estimate - theirs.estimate)[kept] / theirs.se[kept])
    moves = pd.DataFrame(moves)
    assert abs(moves.mean()).max() < 0.1
    rows_in_an_arm = shape.regions[0].rows / len(shape.arms)
    assert np.sqrt((moves**2).mean().mean()) < 1 / np.sqrt(rows_in_an_arm)


@pytest.mark.parametrize("name", UNADJUSTED)
def test_a_useless_covariate_leaves_every_method_within_a_tenth_of_an_error(name):
    """Each row is there with both values of the covariate, so no chance imbalance remains."""
    shape, frame = SHAPES[name], trial(name)
    frame = pd.concat([frame.assign(coin=side) for side in (0, 1)], ignore_index=True)
    found = tables(shape, frame, covariates=["coin"])["estimates"]
    expected = tables(shape, frame)["estimates"]
    assert_within_a_tenth_of_an_error(found, expected)
    if shape.gap:
        medians = each(found, lambda entry: entry.reads("median")) & (found.method == "target")
        assert_allclose(found.estimate[medians], expected.estimate[medians], atol=1e-6)
