"""Slips in any TOML file are named: a word processor's characters, and keys in the wrong table."""

import numpy as np
import pytest

from site_app.custody.policy import Policy, policy_text
from site_app.reading import SiteMapping
from study_protocol.base.errors import InputError
from study_protocol.base.files import read_settings, read_toml
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Card
from study_protocol.plan.study import Study
from tests.helpers import ROOT, study, trial
from tests.site_folders import Folders, cli
from veilsurv import fit
from veilsurv.planning.design import Design

SAMPLES = ROOT / "tests/formats"
STUDY = 'target = "A"\nsite = "site"\ntime = "time"\nevent = "event"\ntreatment = "arm"\n'
FILES = {
    "study": (STUDY + "horizon = 60\n", lambda path: fit(trial(), path)),
    "mapping": ('[codes.sex]\nW = "F"\n', lambda path: read_settings(path, SiteMapping)),
    "policy": (policy_text("rows.csv"), lambda path: read_settings(path, Policy)),
    "card": ((SAMPLES / "v2/site/card.toml").read_text(), lambda path: read_settings(path, Card)),
    "invitation": ((SAMPLES / "v2/invitation.toml").read_text(), Invitation.load),
    "design": ((SAMPLES / "v1/design.toml").read_text(), Design.load),
}


def problem(tmp_path, kind, addition):
    text, load = FILES[kind]
    (path := tmp_path / "file.toml").write_text(text + addition, "utf-8")
    with pytest.raises(InputError) as error:
        load(path)
    return str(error.value)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("x = \u201cDrug\u201d", "curly quotes"),
        ('x = "Drug\u201d', "curly quotes"),
        ("x = \u2018Drug\u2019\r\n", "curly quotes"),
        ('x\u00a0= "the \u201cbest\u201d"\n', "a no-break or other special space"),
        ("\u200bx = 1\n", "an invisible character"),
        ("x = \u22120.1\n", "a dash in place of a minus sign"),
    ],
)
def test_a_word_processors_characters_are_named_with_their_line(tmp_path, kind, line, cause):
    number = FILES[kind][0].count("\n") + 1
    assert f"line {number} has {cause}." in problem(tmp_path, kind, line)


def test_only_the_lines_at_fault_are_blamed(tmp_path):
    path = tmp_path / "file.toml"
    path.write_text('a = "\u201cfine\u201d"\nb = \u201cx\u201d\nc =\u00a01\n', "cp1252")
    with pytest.raises(InputError, match="TOML: line 2 has curly quotes; line 3 has a no-break"):
        read_toml(path)
    path.write_text("a = Drug # the sponsor\u2019s\n", "utf-8")
    with pytest.raises(InputError, match="Invalid value"):
        read_toml(path)


@pytest.mark.parametrize(
    ("kind", "table", "line"),
    [
        ("study", '[regions]\nR = ["B", "C"]', 'strata = ["sex"]'),
        ("study", '[regions]\nR = ["B", "C"]', "publish_weights = true"),
        ("study", '[regions]\nR = ["B", "C"]', 'levels.sex = ["F", "M"]'),
        ("study", "[propensity]\nA = 0.5\nB = 0.5\nC = 0.5", "margin = 0.1"),
        ("study", "[propensity]\nA = 0.5", "seed = 3"),
        ("study", '[where]\nsex = "F"', 'covariates = ["age"]'),
        ("study", "[levels]", "margin = 0.1"),
        ("study", "[missing_values]\ntime = [-1]", 'missing = "drop"'),
        ("study", '[arm_labels]\ncontrol = "Placebo"', 'title = "Trial"'),
        ("mapping", "", 'date_order = "dmy"'),
        ("mapping", '[columns]\nage = "Alter"', 'sheet = "Data"'),
        ("mapping", '[subjects]\nsheet = "ADSL"', 'decimal = ","'),
        ("policy", '[mapping.codes.sex]\nW = "F"', "epsilon_budget = 3"),
        ("policy", '[mapping.codes.sex]\nW = "F"', 'date_order = "dmy"'),
        ("policy", "[mapping]", "max_epsilon = 3"),
        ("invitation", "", 'address = "127.0.0.1:9443"'),
        ("design", "", "margin = 0.1"),
    ],
)
def test_a_key_below_the_wrong_table_is_named(tmp_path, kind, table, line):
    key = line.split()[0].split(".")[0]
    assert f"`{key}` stands below [" in problem(tmp_path, kind, f"{table}\n{line}\n")


def test_a_required_key_below_a_table_is_not_called_missing(tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY + '[where]\nsex = "F"\nhorizon = 60\n')
    with pytest.raises(InputError, match=r"^`horizon` stands below \[where\]"):
        Study.load(path)


def test_a_mappings_key_at_the_top_of_a_policy(tmp_path):
    assert "belongs below the line [mapping]" in problem(tmp_path, "policy", 'sheet = "Data"\n')


def test_columns_and_regions_may_be_called_as_keys_are():
    frame = trial().assign(population="ITT", level=lambda rows: rows.sex)
    keys = {"site": "site", "time": "time", "event": "event", "treatment": "arm", "horizon": 60}
    keys |= {"covariates": "level", "levels": {"level": ["F", "M"]}, "missing_values": {"time": -1}}
    keys |= {"where": {"population": "ITT"}, "target": "target", "regions": {"target": ["A"]}}
    assert fit(frame, **keys).run.sites[0] == "target"


def test_a_coordinator_invites_nobody_to_a_study_with_a_lost_key(tmp_path, capsys):
    assert Folders(tmp_path).invite(regions={"margin": [0.1]}) == 2
    assert "`margin` stands below [regions]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("top", "regions", "cause"),
    [("", 60, "60 regions, and the limit is 51"), (f"factors = {[1.0] * 31}", 2, "limit is 30")],
)
def test_a_design_with_too_much_says_so(tmp_path, capsys, top, regions, cause):
    table = "[regions.R{}]\nsize = 100\ncontrol_risk = 0.3\nhazard_ratio = 0.7\n"
    text = f'{top}\n[study]\ntarget = "R0"\nhorizon = 12\n'
    (path := tmp_path / "design.toml").write_text(text + "".join(map(table.format, range(regions))))
    assert cli("plan", path, "--out", tmp_path / "out") == 2
    assert cause in capsys.readouterr().err


def test_old_line_ends_are_read_and_a_pasted_fence_or_path_is_named(tmp_path):
    (path := tmp_path / "file.toml").write_bytes(b"a = 1\rb = 2\r")
    assert read_toml(path) == {"a": 1, "b": 2}
    for text, cause in (("```toml\na = 1\n```", "```"), (r'a = "C:\Users\x"', "single quotes")):
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_toml(path)


@pytest.mark.parametrize("times", [np.arange(1.0, 2000), list(np.arange(1.0, 2000))])
def test_a_refused_value_from_numpy_is_shown_as_plain_numbers(times):
    with pytest.raises(InputError, match=r"times = \[1\.0, 2\.0, 3\.0, "):
        study(horizon=2000, times=times)
