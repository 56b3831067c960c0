"""What a site's folder checks when it reads the rows, according to the site's part in a study."""

import pytest

from study_protocol.base import libraries
from study_protocol.base.errors import InputError
from tests.lone_site import PRIVATE, ROWS, Site

SURVEY = {"survey": True, "target": None, "levels": {"sex": ["F", "M"]}}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_a_survey_of_a_column_that_gives_the_arm_is_not_even_reviewed(site):
    site.export(ROWS.assign(dose=ROWS.arm * 10 + ROWS.age / 10))
    assert len(site.review(covariates=["dose"]).cohort) == 120
    with pytest.raises(InputError, match="B: column 'dose' goes closely with the arm"):
        site.review(covariates=["sex", "dose"], **SURVEY)


def test_a_site_that_has_approved_a_survey_is_told_that_another_can_be_compared(site):
    site.set_policy(allow_survey=True)
    site.approve(**SURVEY)
    assert site.review(seed=1, **SURVEY).newly_allowed == (
        "This site's part of the survey's sum, which can be compared with earlier ones.",
    )


def test_only_a_private_source_needs_the_library_that_draws_the_noise(site, monkeypatch):
    monkeypatch.setattr(libraries, "find_spec", lambda module: module != "opendp" or None)
    assert len(site.review(target="B", **PRIVATE).cohort) == 120
    with pytest.raises(InputError, match="needs the library opendp"):
        site.review(**PRIVATE)


def test_a_private_sources_file_that_cannot_be_read_is_reported_under_the_sites_name(site):
    site.export(ROWS.drop(columns="age"))
    with pytest.raises(InputError, match=r"^B\b.*'age'"):
        site.review(**PRIVATE)
