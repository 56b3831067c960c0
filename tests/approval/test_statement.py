"""The statement says what the first screen says, and holds nothing of the rows."""

import docx
import pytest

from tests.lone_site import PRIVATE, ROWS, STRANGERS, Site
from tests.site_folders import cli
from veilsurv.approval.blocks import Line, section
from veilsurv.approval.decision import Decision
from veilsurv.approval.text import section_text


def written(site, invitation, *options):
    """Return the paragraphs and cells of the statement, but for the time of writing."""
    path, out = site.write("invitation.toml", invitation.text()), site.root / "new/statement.docx"
    assert cli("site", "statement", site.folder.path, path, "--out", out, *options) == 0
    file = docx.Document(out)
    cells = [cell.text for table in file.tables for row in table.rows for cell in row.cells]
    return [own.text for own in file.paragraphs if not own.text.startswith("Written")] + cells


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_it_has_the_first_screen_and_changes_nothing(tmp_path):
    site = Site(tmp_path)
    purpose = '<w:br/> & "quoted" {study} </w:t> \uffff'
    invitation, before = site.invitation(title="A < B", purpose=purpose), contents(tmp_path / "B")
    said = written(site, invitation)
    assert contents(tmp_path / "B") == before
    decision = Decision.of(site.review(invitation))
    assert f"Study: A < B ({decision.label})" in said
    assert f"Purpose: {purpose[:-1]} " in said
    for own in decision.summary:
        assert own.title in said
        for line in (line for line in own.blocks if line.outside is None and not line.label):
            assert "Important: " * line.grave + line.text in said
    assert any(text.startswith("About 100 participants") for text in said)


@pytest.mark.parametrize(
    "keys",
    [
        {"target": "B", "subgroups": {"sex": []}},
        {"subgroups": {"sex": []}, "variables": {"age": {"range": [0, 1]}}},
        {"where": {"half": "Y"}, **PRIVATE},
        {"survey": True, "covariates": ["age"]},
    ],
)
def test_other_people_in_another_file_give_the_same_statement(tmp_path, keys):
    site = Site(tmp_path)
    site.contribute(site.approve())
    site.set_policy(min_rows=500)
    invitation = site.invitation(**keys)
    others = STRANGERS[7:].assign(sex=STRANGERS.sex.map({"F": "Zeta", "M": "Omega"}))

    def of(rows, name):
        mapping = site.write(f"{name}.toml", f"offset.age = {len(rows)}")
        files = "--data", site.export(rows, f"{name}.csv"), "--mapping", mapping
        return written(site, invitation, *files)

    first, second = of(ROWS[3:], "one"), of(others, "two")
    assert first == second
    assert "Important: This site's policy forbids the study, by its rule min_rows." in first
    assert any("Subtracting the two results could show" in text for text in first)
    assert str(tmp_path) not in " ".join(first)


def test_it_does_not_tell_few_events_from_none(tmp_path):
    site, said = Site(tmp_path), []
    early = (ROWS.arm == 1) & (ROWS.event == 1) & (ROWS.time <= 60)
    for count in (0, 2):
        site.export(ROWS.assign(event=ROWS.event.mask(early & (early.cumsum() > count), 0)))
        said.append(written(site, site.invitation(target="B")))
    assert said[0] == said[1]
    assert any("very few events of some kind, or none" in text for text in said[0])


def test_it_overwrites_nothing_but_a_document(tmp_path, capsys):
    site = Site(tmp_path)
    path, rows = site.write("invitation.toml", site.invitation().text()), tmp_path / "B.csv"
    before = rows.read_bytes()
    assert cli("site", "statement", site.folder.path, path, "--out", rows) == 2
    assert "must end in .docx" in capsys.readouterr().err
    assert rows.read_bytes() == before


def test_no_text_moves_a_terminals_cursor():
    assert section_text(section("A", [Line("b\x1b[2Jc\u202ed")])) == "A:\n  - b [2Jc d"
