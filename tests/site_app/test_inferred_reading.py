"""Which of a private source's reading one row can change, and that the steward is told exactly."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from site_app.reading import SiteMapping, settle_privately
from site_app.reading.inferred import inferred_keys
from study_protocol.base.errors import DataError
from tests.helpers import study
from tests.lone_site import PRIVATE, ROWS, Site
from tests.neighbouring_files import EXPORTS, SOURCE, neighbouring_files
from tests.site_folders import cli

STATED = """
encoding = "utf-8"
delimiter = ","
header_line = 1
row_names = false
multiline = false
time_unit = "days"
decimal = "."
formats.AGE.kind = "numbers"
formats.sex.kind = "categories"
"""


@pytest.mark.parametrize("export", EXPORTS)
@settings(max_examples=8)
@given(data=st.data())
def test_no_row_changes_a_reading_that_the_mapping_states(tmp_path_factory, export, data):
    pair = data.draw(neighbouring_files(tmp_path_factory.getbasetemp(), (export,)))
    stated = settle_privately(pair.approved, pair.study, SOURCE)
    stated = stated.model_copy(update={"time_unit": None if stated.clock else "days"})
    assert inferred_keys(pair.study, stated, stated) == []
    assert settle_privately(pair.replaced, pair.study, SOURCE, stated) == stated


def test_the_preview_names_the_choices_that_rest_on_the_rows(tmp_path, capsys):
    site = Site(tmp_path)

    def shown(mapping, **keys):
        invitation = site.invitation(**keys)
        files = site.write("invitation.toml", invitation.text()), site.write("m.toml", mapping)
        options = "--mapping", files[1], "--fingerprint", invitation.agreement().fingerprint
        assert cli("site", "approve", site.folder.path, files[0], *options, "--details") == 0
        return " ".join(capsys.readouterr().out.split())

    assert "so none rests on the rows" in shown(STATED, **PRIVATE)
    fewer = STATED.replace('encoding = "utf-8"', "").replace('time_unit = "days"', "")
    fewer = fewer.replace('formats.sex.kind = "categories"', "")
    assert "without noise: encoding, formats.sex.kind, time_unit. One" in shown(fewer, **PRIVATE)
    for keys in ({}, PRIVATE | {"target": "B"}):
        assert "Worked out from the rows" not in shown(fewer, **keys)


def test_a_stated_kind_holds_against_the_one_row_that_would_change_it():
    rows, private = ROWS.assign(sex=["1", *ROWS.sex[1:]]), study(**PRIVATE)
    for formats, kind in (({}, "numbers"), ({"sex": {"kind": "categories"}}, "categories")):
        settled = settle_privately(rows, private, "B", SiteMapping(formats=formats))
        assert settled.formats["sex"].kind == kind


def test_a_unit_that_the_rows_overrule_rests_on_them():
    private, mapping = study(time="AVAL", **PRIVATE), SiteMapping(time_unit="days")
    rows = ROWS.rename(columns={"time": "AVAL"}).assign(AVALU="weeks")
    settled = settle_privately(rows, private, "B", mapping)
    assert "time_unit" in inferred_keys(private, mapping, settled)


def test_one_cell_with_the_other_decimal_mark_is_a_warning_and_refuses_nothing(tmp_path):
    site = Site(tmp_path)
    site.export(ROWS.assign(age=["61,5", *ROWS.age[1:]]))
    found = site.review(**PRIVATE)
    assert (len(found.cohort), found.export.fixed.formats["age"].decimal) == (len(ROWS) - 1, ".")
    assert "'61,5'" in found.warnings[0]
    with pytest.raises(DataError, match="another decimal mark"):
        site.review()


def test_a_mark_that_most_cells_leave_open_is_asked_for_and_not_guessed():
    rows, private = ROWS.assign(age=["1,5", "2.5", *["1.376"] * 118]), study(**PRIVATE)
    with pytest.raises(DataError, match="another decimal mark"):
        settle_privately(rows, private, "B")
    assert settle_privately(rows, private, "B", SiteMapping(decimal=",")).decimal == ","
