from pathlib import Path

from study_protocol.base.files import read_settings
from tests.site_folders import Folders
from veilsurv.deploy.coordinator_folder import Settings

HERE = Path(__file__).parent


def test_both_versions_open_and_the_newest_is_what_init_writes(tmp_path):
    old, new = (read_settings(HERE / v / "coordinator.toml", Settings) for v in ("v1", "v2"))
    assert (old.listen, old.listen_port, old.link_port) == ("127.0.0.1", None, 9444)
    assert Folders(tmp_path, "trial.example.org:443").invite(options=("--listen-port", 9443)) == 0
    assert read_settings(tmp_path / "hub/coordinator.toml", Settings) == new
