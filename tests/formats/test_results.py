"""A study and a result that use every part of their second formats."""

from pathlib import Path

from veilsurv import Result, Study

V2 = Path(__file__).parent / "v2"


def test_a_study_of_version_2_keeps_its_digest():
    study = Study.load(V2 / "study.toml")
    assert (study.interval, study.arm_names[1:]) == ("guaranteed", ("low", "=high"))
    assert study.digest() == "6daf64ff569fce9a553167ca4c745ffa6a96c72ea40728788535b5b23fdcaadf"


def test_a_result_with_arms_and_an_overall_effect_opens_whole():
    result = Result.load(V2 / "result")
    assert result.study == Study.load(V2 / "study.toml")
    assert result.estimates.estimate[0] == -0.07105790249804692
    assert result.tipping_point == {"low": 0.05179, "=high": 0.04685}
    assert (len(result.consistency), list(result.diagnostics)) == (6, ["A", "Rest"])
    assert result.context.counts["overall"].events == (144, 56, 57)
    assert "shows non-inferiority at the margin of 0.05" in " ".join(result.summary().split())
