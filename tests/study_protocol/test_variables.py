"""The study's data dictionary: `variables` and `expected_risk`."""

import tomllib

import pytest
import tomli_w

from study_protocol.base.errors import StudyError
from study_protocol.plan.study import Study

KEYS = {"target": "A", "time": "t", "event": "d", "treatment": "arm", "horizon": 90}
PRESSURE = {"label": "Systolic pressure", "unit": "mmHg", "range": [60, 260]}


def test_a_column_is_titled_by_its_label_and_unit():
    study = Study(**KEYS, variables={"SBP": PRESSURE, "age": {"unit": "years"}})
    titles = [study.column_title(name) for name in ("sbp", "AGE", "SEX")]
    assert titles == ["Systolic pressure (mmHg)", "AGE (years)", "SEX"]
    assert study.variable("SBP").range == (60, 260)


def test_the_dictionary_survives_a_file_and_counts_in_the_digest():
    study = Study(**KEYS, variables={"SBP": PRESSURE, "x": {}}, expected_risk=[0, 0.4])
    again = Study(**tomllib.loads(tomli_w.dumps(study.settings())))
    assert again.digest() == study.digest() == study.replace(seed=0).digest()
    assert study.digest() != Study(**KEYS).digest()
    assert not {"variables", "expected_risk"} & set(Study(**KEYS).settings())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"expected_risk": [10, 40]}, "probabilities from 0 to 1"),
        ({"expected_risk": 0.2}, "two numbers"),
        ({"expected_risk": [0.4, 0.1]}, "first number must be below"),
        ({"variables": {"SBP": {"range": [60]}}}, "variables.SBP.range .* two numbers"),
        ({"variables": {"SBP": {"range": ["60", 260]}}}, "without quotes"),
        ({"variables": {"SBP": {"units": "mmHg"}}}, "Unknown key 'variables.SBP.units'"),
        ({"variables": {"SBP": {}, "sbp": {}}}, "described twice"),
        ({"variables": {"SBP": {"seed": 1}}}, r"`seed` stands below \[variables.SBP\]"),
        ({"variables": {"seed": 1}}, r"`seed` stands below \[variables\]"),
    ],
)
def test_a_faulty_dictionary_is_refused(keys, words):
    with pytest.raises(StudyError, match=words):
        Study(**KEYS, **keys)
