"""`check` as a steward uses it, and the data dictionary in `fit`, `run` and reports."""

import re
import tomllib

import pytest

from site_app.reading import SiteMapping, read_site
from site_app.reading.draft import draft_mapping
from study_protocol.base.errors import DataError, InputError
from study_protocol.base.files import read_settings
from tests.helpers import study, trial, write_study
from tests.site_folders import Folders, cli
from veilsurv import fit
from veilsurv.report import diagnostic_figures

FRAME = trial()
ROWS = FRAME[FRAME.site == "B"].drop(columns="site")
AGE = {"variables": {"age": {"label": "Age <at> $entry$", "unit": "years", "range": [18, 100]}}}
IN_MONTHS = FRAME.assign(age=FRAME.age.mask(FRAME.site == "B", FRAME.age * 12))


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


def code_in(text):
    return re.search(r"range-[0-9a-f]{6}", text)[0]


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path, address=None)


def test_check_takes_an_invitation_and_applies_the_sites_own_policy(folders, capsys):
    folders.invite(methods=["overall"], min_cell=2)
    warned = said(capsys)
    assert "every site would refuse: min_sources is 3; the study has 2" in warned
    assert "every site would refuse: allow_overall" in warned
    assert "the target would refuse: min_cell" in warned
    invitation, site = folders.root / "hub/invitation.toml", folders.root / "B"
    assert cli("check", invitation, folders.root / "B.csv") == 0
    assert "default policy would refuse: min_sources" in said(capsys)
    for plan in (invitation, folders.root / "study.toml"):
        assert cli("check", plan, "--site", site) == 2
        text = said(capsys)
        assert "would refuse: allow_overall" in text
        assert "refuse: min_sources" not in text
        assert "No errors" not in text
    folders.set_policy("B", allow_overall=True)
    assert cli("check", invitation, "--site", site) == 0
    assert folders.lines("B") == []
    assert cli("check", invitation, f"X={folders.root / 'B.csv'}") == 2
    assert "no site 'X'" in said(capsys)


def test_check_and_run_stop_at_a_mismatch_until_its_code_is_given(tmp_path, capsys):
    plan, data = write_study(tmp_path / "study.toml", **AGE), tmp_path / "all.csv"
    IN_MONTHS.to_csv(data, index=False)
    assert cli("check", plan, data) == 2
    text = said(capsys)
    assert re.search(r"\(years\) \[age\] median [67]\d\d[^[]*? 18 to 100", text)
    assert cli("check", plan, "--accept", "yes", data) == 2
    assert cli("check", plan, "--accept", code_in(text), data) == 0
    capsys.readouterr()
    assert cli("run", plan, data, "--out", tmp_path / "out", "--no-figures") == 2
    assert f"--accept {code_in(text)}" in said(capsys)
    assert not (tmp_path / "out").exists()


def test_fit_stops_too_and_its_report_tells_of_what_was_accepted_by_the_label(tmp_path):
    with pytest.raises(DataError, match="B: 'age' is outside") as raised:
        fit(IN_MONTHS, study(**AGE))
    result = fit(IN_MONTHS, study(**AGE), accept=code_in(str(raised.value)))
    title = "Age <at> $entry$ (years)"
    assert f"B: Not as the study expects: '{title}' is" in " ".join(result.summary().split())
    result.save(tmp_path, figures=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    escaped = title.replace("<", "&lt;").replace(">", "&gt;")
    assert f">{escaped}</th>" in page
    assert f"given {escaped}, sex" in page
    assert "<at>" not in page
    assert title in diagnostic_figures.arm_balance(result).rows


def test_a_draft_guesses_only_what_is_likely():
    header = ["FU weeks", "Gruppe", "death_date", "Died", "Alter", "RDEF2", "SBP 1", "SBP 2", "SEX"]
    frame = ROWS.iloc[:, [0] * len(header)].set_axis(header, axis=1)
    settings = study(covariates=["age", "sex", "RDEF1", "SBP"], time_unit="days")
    draft = draft_mapping(frame, settings)
    guesses = {"time": "FU weeks", "event": "Died", "arm": "Gruppe", "age": "Alter"}
    assert (draft.same, draft.guessed, draft.unmatched) == (("sex",), guesses, ("RDEF1", "SBP"))
    assert SiteMapping(**tomllib.loads(draft.text)) == SiteMapping(
        columns=guesses, time_unit="weeks", codes={"arm": {}, "event": {}}
    )


def test_odd_names_stay_text_and_no_cell_is_written(tmp_path):
    odd, ours = 'age "in\\years" # ]', "a.b = c"
    frame = ROWS.rename(columns={"age": odd}).assign(**{"x\n[scale]\x7f\u202e": "secret"})
    frame.to_csv(data := tmp_path / "B.csv", index=False)
    settings = study(covariates=[ours], variables={ours: {"label": "Age", "unit": '"\\'}})
    draft = draft_mapping(data, settings)
    draft.write(path := tmp_path / "mapping.toml")
    mapping = read_settings(path, SiteMapping)
    assert (mapping.columns, mapping.scale) == ({ours: odd}, {})
    assert len(read_site(data, settings, "B", mapping)) == len(ROWS)
    assert "secret" not in draft.text


def test_a_header_without_any_of_the_studys_names_is_told_from_the_rows(tmp_path):
    (data := tmp_path / "B.csv").write_text(",Tage,Tod,Gruppe\n1,40,0,A\n2,17,1,B\n")
    assert draft_mapping(data, study()).guessed == {"time": "Tage", "event": "Tod", "arm": "Gruppe"}


@pytest.mark.parametrize("links", [True, False])
def test_a_draft_never_replaces_a_file(tmp_path, monkeypatch, links):
    def unsupported(*paths):
        raise PermissionError

    if not links:
        monkeypatch.setattr("os.link", unsupported)
    draft, path = draft_mapping(ROWS, study()), tmp_path / "mapping.toml"
    draft.write(path)
    assert path.read_text("utf-8") == draft.text
    path.write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        draft.write(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "mine")]
