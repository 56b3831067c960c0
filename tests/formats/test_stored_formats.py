"""Files as each released format wrote them. Add a folder for a new version; never edit one.

The sample site's key is a fixed pattern and protects nothing.
"""

import shutil
from pathlib import Path

import pytest

from site_app.custody.folder import SiteFolder
from site_app.reading import SiteMapping
from study_protocol.base.files import read_settings
from study_protocol.exchange.invitation import Invitation
from tests.helpers import study
from veilsurv import InputError, Regions, Result, Study
from veilsurv.deploy.coordinator_folder import Settings

V1 = Path(__file__).parent / "v1"


def test_settings_files_open():
    assert Study.load(V1 / "study.toml") == study(epsilon=2, delta=1e-6)
    assert read_settings(V1 / "mapping.toml", SiteMapping).own_name("age") == "Alter"
    assert read_settings(V1 / "coordinator.toml", Settings).link_port == 9444


def test_results_open():
    result = Result.load(V1 / "regions/01-a")
    assert result.estimates.estimate[0] == 0.4612834588455624
    assert (len(result.weights), len(result.bands), list(result.diagnostics)) == (7, 3, ["A", "B"])
    assert "Target only" in Regions.load(V1 / "regions").summary()


def test_a_site_folder_opens_and_its_approval_still_matches(tmp_path):
    shutil.copytree(V1 / "site", tmp_path / "site")
    (tmp_path / "site/keys/identity.toml").chmod(0o600)
    folder = SiteFolder(tmp_path / "site")
    agreement, entries = folder.latest_approval().agreement(), folder.ledger.entries()
    assert folder.latest_approval() == Invitation.load(V1 / "invitation.toml")
    assert (entries[0].study, entries[0].roster) == (
        agreement.study_digest,
        agreement.roster_digest,
    )
    assert agreement.cards["B"].public == folder.identity.public
    assert (folder.ledger.spent(), folder.policy.min_sources) == ((2, 1e-6), 2)


def test_a_later_format_is_refused_by_name(tmp_path):
    shutil.copytree(V1 / "regions/01-a", tmp_path / "result")
    (tmp_path / "result/manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        Result.load(tmp_path / "result")
