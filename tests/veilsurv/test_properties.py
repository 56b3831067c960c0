"""Any small trial, however awkward, gives a sound result or a clear refusal."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from study_protocol.plan.study import COMPARATORS
from tests.helpers import KEYS, SMOOTH, without_withheld
from veilsurv import DataError, fit


@st.composite
def degenerate_trials(draw):
    """Small sites whose columns each take a few awkward values."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    pools = {
        "time": st.sampled_from([0, 1e-9, 1, 20, 20.5, 59.9, 60, 61, 1e6]),
        "event": st.integers(0, 1),
        "age": st.sampled_from([0, 1, 1 + 1e-15, -3.5, 70, 1e-200, 1e12, -1e90, np.nan]),
        "sex": st.sampled_from(["F", "M", "X", None]),
    }
    sites = []
    for name in "ABC"[: draw(st.integers(1, 3))]:
        rows = draw(st.integers(10 if name == "A" else 1, 40))
        site = {
            c: rng.choice(draw(st.lists(p, min_size=1, max_size=5)), rows) for c, p in pools.items()
        }
        site["arm"] = np.arange(rows) % (2 if name == "A" else draw(st.integers(1, 2)))
        if name == "A" and draw(st.integers(0, 3)):
            site["time"] = np.append([60, 60], site["time"][2:])
        sites.append(pd.DataFrame(site).assign(site=name))
    return pd.concat(sites)


options = st.fixed_dictionaries(
    {
        "max_borrow": st.sampled_from([0, 0.3, 0.7, 1]),
        "tolerance": st.sampled_from([0.1, 5, 1e9, "cv"]),
        "format_version": st.sampled_from([1, 2]),
        "bias_bound": st.sampled_from([None, 0, 0.05]),
        "interval": st.sampled_from(["adjusted", "oracle", "guaranteed"]),
        "missing": st.sampled_from(["impute", "impute", "drop"]),
        "basis": st.sampled_from(["linear", "quadratic"]),
        "propensity": st.sampled_from(["ensemble", "interactions", 0.025]),
        "learners": st.sampled_from([["km", "cox"], ["cox"], ["km"]]),
        "min_cell": st.sampled_from([1, 5]),
    }
)


def can_be_the_target(frame, missing):
    """Each arm needs five rows, and one followed to day 60 unless the last all have the event."""
    rows = frame[frame.site == "A"]
    rows = rows.dropna() if missing == "drop" else rows
    for arm in (rows[rows.arm == 0], rows[rows.arm == 1]):
        day = arm.time.round(6)
        if len(arm) < 5 or (day.max() < 60 and not arm.event[day == day.max()].all()):
            return False
    return True


@pytest.mark.slow
@settings(max_examples=150)
@given(degenerate_trials(), options)
def test_any_small_trial_gives_a_sound_result_unless_its_target_is_unusable(frame, keys):
    asked = {"estimands": SMOOTH, "methods": [*COMPARATORS, "overall"]}
    if not can_be_the_target(frame, keys["missing"]):
        with pytest.raises(DataError, match=r"needs at least 5|past the follow-up"):
            fit(frame, **KEYS, **keys, **asked)
        return
    result = fit(frame, **KEYS, **keys, **asked)
    table = without_withheld(result.estimates)
    estimable = table[~table.estimand.str.endswith("ratio") | table.estimate.notna()].copy()
    # Only a bounded ratio can have an open limit, where the allowed bias reaches a risk of 0.
    bounded = (estimable.method == "bounded") & estimable.estimand.str.endswith("ratio")
    estimable.loc[bounded] = estimable[bounded].fillna({"lower": 0, "upper": 1e300})
    assert np.isfinite(estimable[["estimate", "se", "lower", "upper"]]).all(axis=None)
    assert (estimable.lower < estimable.upper).all()
    assert estimable.estimate.between(estimable.lower - 1e-12, estimable.upper + 1e-12).all()
    for method in table.method.unique():
        for arm in ("control", "treated"):
            curve = table.estimate[(table.method == method) & (table.estimand == f"survival_{arm}")]
            assert curve.between(0, 1).all()
            assert curve.is_monotonic_decreasing
    assert (result.weights.weight >= 0).all()
    assert table.query("method == 'fed'").borrowed.between(0, keys["max_borrow"] + 1e-12).all()
    assert result.summary()
