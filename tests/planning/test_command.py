"""`veilsurv plan` and its design file."""

import json
import re
import subprocess
import tomllib

import pandas as pd
import pytest

from study_protocol.base.errors import InputError
from study_protocol.plan.study import Study
from tests.helpers import ROOT, VEILSURV
from veilsurv.cli.parser import build_parser
from veilsurv.cli.plan import plan
from veilsurv.output import storage
from veilsurv.planning.characteristics import OperatingCharacteristics
from veilsurv.planning.design import STUDY_KEYS, Design, Region
from veilsurv.planning.example import EXAMPLE
from veilsurv.planning.goal import Goal
from veilsurv.planning.scenarios import scenarios
from veilsurv.planning.trials import simulate

SAMPLE = ROOT / "tests/formats/v1/design.toml"


def run(*words):
    plan(build_parser().parse_args(["plan", *map(str, words)]))


@pytest.mark.slow
def test_the_stored_design_gives_the_same_plan_in_two_processes_as_in_one(tmp_path):
    command = [*VEILSURV, "plan", SAMPLE, "--out", tmp_path / "plan", "--jobs", "2"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Risk ratio in Côte d'Ivoire at 26 weeks, against a margin of 1.3" in done.stdout
    assert "can reach 4.5%" in done.stdout  # 0.9 of 10%, shared by two arms
    assert "Simulated trials: 18 of 18" in done.stderr
    design = Design.load(SAMPLE)
    assert [design.arm_sizes(name).tolist() for name in design.names] == [[120, 60, 60], [100] * 3]
    worlds = scenarios(design)
    alone = OperatingCharacteristics.of(worlds, simulate(worlds, jobs=1))
    for name in ("characteristics", "consistency"):
        written = storage.read_file(tmp_path / "plan", f"{name}.csv")
        assert written == storage.to_csv(getattr(alone, name))
    table = pd.read_csv(tmp_path / "plan/characteristics.csv")
    assert set(table.arm) == {"low", "'=high"}  # which a spreadsheet will not run
    assert set(table.method) == {"target", "fed", "bounded"}
    assert table[table.scenario == "as planned"].target_hazard_ratio.unique().tolist() == [0.9, 0.7]
    page = (tmp_path / "plan/report.html").read_text("utf-8")
    assert "&lt;b&gt;against" in page
    assert page.count("<img") == len(list((tmp_path / "plan/figures").glob("*.png"))) == 4
    record = json.loads((tmp_path / "plan/plan.json").read_bytes())
    assert Design.of(record["design"]).model_dump() == design.model_dump()


def test_the_seed_changes_the_trials():
    first, second = (scenarios(Design.load(SAMPLE, seed=seed))[0] for seed in (1, 2))
    assert len({world.draw(n)[0].digest() for world in (first, second) for n in (0, 1)}) == 4


@pytest.mark.slow
def test_the_example_can_be_edited_and_run_again_where_it_is(tmp_path, capsys):
    run("--out", tmp_path, "--replicates", 2)
    assert "chance of showing benefit in Japan" in capsys.readouterr().out
    design, edited = tmp_path / "design.toml", EXAMPLE.replace("Japan", "Korea")
    assert design.read_text() == EXAMPLE
    design.write_text(edited)
    with pytest.raises(InputError, match="is not the example"):
        run("--out", tmp_path)
    run(design, "--out", tmp_path, "--replicates", 2)
    assert "Plan for Korea" in (tmp_path / "report.html").read_text("utf-8")
    assert design.read_text() == edited


def test_other_files_are_never_replaced(tmp_path):
    storage.write_folder(tmp_path / "result", {"estimates.csv": b"1"})
    (tmp_path / "consistency.csv").write_text("mine")
    for folder, why in (
        (tmp_path / "result", "a study's results"),
        (tmp_path, "not from veilsurv"),
    ):
        with pytest.raises(InputError, match=why):
            run("--out", folder)
        assert not (folder / "design.toml").exists()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("format_version = 1", "format_version = 2", "Upgrade veilsurv"),
        ("control_risk = 0.55", "control_risk = 55", "such as 0.15 for 15%"),
        ("control_risk = 0.55", "control_risk = nan", "Latin America.control_risk = nan"),
        ("size = 300", 'size = "300"', "without quotes"),
        ("size = 300", "size = 18", "regions.Japan has 9 participants in an arm"),
        ("size = 300", "size = 999_999", "The limit is 1,000,000 participants"),
        ("dropout = 0.05", "dropuot = 0.05", "Did you mean 'regions.Japan.dropout'"),
        ("dropout = 0.05", "replicates = 9", "move it above the first [table]"),
        ("dropout = 0.05", "allocation = [1]", "regions.Japan.allocation needs 2 numbers"),
        ("0.7\ndropout = 0.05", "[0.7, 0.8]", "regions.Japan.hazard_ratio needs one number"),
        ("0.7\ndropout = 0.05", "0", "regions.Japan.hazard_ratio = 0: Input should be greater"),
        ("seed = 1", "margin = 0.1", "move it below the line [study]"),
        ("[0.75, 1.0, 1.2, 1.7]", "[]", "factors = []"),
        ("[18, 36]", "[36, 18]", "the shortest and the longest"),
        ("[18, 36]", "[18, 24]", "nobody is followed to the horizon"),
        ('target = "Japan"', 'target = "Japn"', "Did you mean 'Japan'"),
        ("[regions.Europe]", "[regions.JAPAN]", "Two regions have the same name"),
        ("[regions.Japan]", "[regions]", "a table of its own"),
        ("horizon = 24", "horizen = 24", "Did you mean 'horizon'"),
        ("horizon = 24", "horizon = 20", "In [study]: The reporting time 24"),
        ('"survival_difference"', '"survival_diff"', "primary_estimand = "),
        ('"survival_difference"', '"hazard_ratio"', "`bias_bound` does nothing for it"),
        ("bias_bound = 0.03", 'covariates = ["age"]', "`covariates`: it draws no covariates"),
        ("bias_bound = 0.03", "epsilon = 1", "`epsilon`: privacy noise"),
        ("bias_bound = 0.03", "propensity = 0.5", "`allocation`"),
    ],
)
def test_a_mistake_is_named_once(tmp_path, old, new, said):
    assert EXAMPLE.count(old) == 1
    (tmp_path / "design.toml").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(InputError) as caught:
        run(tmp_path / "design.toml", "--out", tmp_path / "plan", "--replicates", 2)
    (problem,) = caught.value.problems
    assert said in problem
    assert "design.toml" in problem
    assert not (tmp_path / "plan").exists()


def test_a_study_key_is_honoured_or_refused_by_name():
    keys = tomllib.loads(EXAMPLE)
    assert set(STUDY_KEYS) < set(Study.model_fields)
    for key in Study.model_fields.keys() - set(STUDY_KEYS):
        with pytest.raises(InputError, match=f"cannot simulate the study key `{key}`"):
            Design.of(keys | {"study": keys["study"] | {key: 1}})
    with pytest.raises(InputError, match="looks like a study file"):
        Design.load(ROOT / "tests/formats/v1/study.toml")


def test_every_key_and_column_is_documented():
    worlds = scenarios(Design.load(SAMPLE, replicates=2))
    found = OperatingCharacteristics.of(worlds, simulate(worlds))
    columns = {name.removesuffix("_mcse") for name in [*found.characteristics, *found.consistency]}
    columns |= {*Goal.model_fields, "outcome", "chance", "trials"}
    named = set(re.findall(r"`\[?(\w+)", (ROOT / "docs/planning.md").read_text("utf-8")))
    assert {*Design.model_fields, *Region.model_fields, *STUDY_KEYS, *columns} <= named
