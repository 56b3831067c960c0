"""Which sums a source makes unreadable, because their difference would be its own values."""

from dataclasses import replace

import numpy as np
import pytest

from site_app.contribution import _to_block
from study_protocol.inference.terms import Discrepancy, OwnSums
from study_protocol.plan.analyses import MAIN, Analysis
from tests.helpers import study

STUDIES = {method: study(methods=["fed", method]) for method in ("target", "ivw", "overall")}


def blocked(*parts, whole, names=(MAIN, "x", "y")):
    """Each part is an analysis's method, and then what the site adds to it or "withheld"."""
    analyses, found = [], {}
    for name, part in zip(names, parts, strict=False):
        method, *adds = part.split()
        analyses.append(Analysis(name, "listed", asked := STUDIES[method], ("A", "B")))
        if adds != ["withheld"]:
            own = replace(OwnSums.blank(asked), regions=np.array([1.0 * ("curves" in adds)]))
            cells = np.array(
                [[bool({"weight", end} & {*adds}) for end in ("early", "late")]], float
            )
            found[name] = Discrepancy(
                distance=cells, precision=cells, covariance=cells, own=own.flat(asked)
            )
    return dict(_to_block(analyses, found, whole))


@pytest.mark.parametrize(
    ("main", "further", "by_default", "if_asked"),
    [
        ("target weight", "target weight", None, None),
        ("target weight", "target withheld", None, "all"),
        ("target weight", "target", None, "all"),
        ("target", "target weight", None, "all"),
        ("target weight", "target early", None, "all"),
        ("target late", "target early", None, "all"),
        ("target early", "target early", None, None),
        ("target", "target withheld", None, None),
        ("ivw weight", "ivw weight", None, None),
        ("ivw weight", "ivw", None, "all"),
        ("ivw weight", "ivw withheld", "own", "all"),
        ("ivw", "ivw withheld", "own", "own"),
        ("target weight", "ivw withheld", "own", "all"),
        ("overall weight curves", "overall weight curves", None, None),
        ("overall weight curves", "overall weight", "own", "own"),
        ("overall weight", "overall weight curves", "own", "own"),
        ("overall weight", "overall weight", None, None),
        ("overall weight", "overall withheld", "own", "all"),
        ("target weight", "overall weight", None, None),
    ],
)
def test_a_sum_is_blocked_where_the_site_is_in_it_unlike_in_the_main_one(
    main, further, by_default, if_asked
):
    for whole, part in ((False, by_default), (True, if_asked)):
        assert blocked(main, further, whole=whole) == ({"x": part} if part else {})


def test_each_sum_is_held_against_the_first_and_not_against_the_one_before():
    assert blocked("target weight", "target", "target", whole=True) == {"x": "all", "y": "all"}
    assert blocked("target weight", "target", "target weight", whole=True) == {"x": "all"}


def test_the_main_sum_is_never_blocked():
    assert blocked("ivw withheld", "ivw withheld", whole=True) == {"x": "all"}


def test_the_main_target_starts_from_the_first_sum_that_it_adds_to():
    parts = "ivw withheld", "ivw weight", "ivw"
    assert blocked(*parts, whole=True, names="xyz") == {"x": "all", "z": "all"}
