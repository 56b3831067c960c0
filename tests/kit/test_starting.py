"""What a kit's launchers do before they hand over to the command line."""

import os
import shutil
import subprocess
import sys

import pytest

import secure_agg
from study_protocol.base.libraries import missing_library
from veilsurv import cli
from veilsurv.cli import kit_start
from veilsurv.kit import hashes


@pytest.fixture
def kit(tmp_path):
    (folder := tmp_path / "Küt 1/python/Lib").mkdir(parents=True)
    for name in ("os.py", "Zoë's module.py"):
        (folder / name).write_text(name)
    hashes.write_list(tmp_path / "Küt 1")
    return tmp_path / "Küt 1"


@pytest.fixture
def start(kit, tmp_path, monkeypatch, capsys):
    """Starts the kit. Returns what it said, and the commands that it handed over."""
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("VEILSURV_KIT", "")  # so that it is taken out again

    def launch(*words, folder=kit, status=0):
        commands = []
        monkeypatch.setattr(cli, "main", lambda words: commands.append(words) or 0)
        assert kit_start.main([str(folder), *map(str, words)]) == status
        return capsys.readouterr().err, commands

    return launch


def test_the_files_are_checked_once_for_each_copy_and_on_request(kit, start, tmp_path):
    before = hashes.files_in(kit)
    said, commands = start("page")
    assert hashes.sha256(kit / hashes.LIST) in said
    assert "passed its self-test" in said
    assert commands == [["site", "page", str(tmp_path / "home/veilsurv-site")]]
    assert hashes.files_in(kit) == before
    said, _ = start("page")
    assert "Checking" not in said
    assert "passed its self-test" in said
    assert start("command", "verify", "out") == ("", [["verify", "out"]])
    said, commands = start("check")
    assert ("All files match" in said, commands) == (True, [])
    assert "Checking" in start("command", folder=shutil.copytree(kit, tmp_path / "copy"))[0]
    (kit / "python/Lib/os.py").write_text("a newer kit in the same place")
    (kit / hashes.LIST).unlink()
    hashes.write_list(kit)
    assert "Checking" in start("command")[0]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("python/Lib/os.py", "os.pz", "python/Lib/os.py was changed."),
        ("python/Lib/Zoë's module.py", None, "python/Lib/Zoë's module.py is missing."),
        ("python/Lib/other.pth", "", "python/Lib/other.pth was added."),
        (hashes.LIST, None, "SHA256SUMS.txt is missing."),
        (hashes.LIST, "", "SHA256SUMS.txt is damaged."),
        (hashes.LIST, f"{'0' * 64}  README.txt\n0123", "SHA256SUMS.txt is damaged."),
    ],
)
def test_a_kit_that_failed_its_check_starts_no_more(kit, start, name, content, cause):
    start("check")
    (kit / name).unlink() if content is None else (kit / name).write_text(content)
    for action in ("check", "page", "command"):
        said, commands = start(action, status=1)
        assert (cause in said, commands) == (True, [])


def test_what_windows_and_the_steward_leave_in_a_kit_is_no_damage(kit):
    (kit / "python/Lib/__pycache__").mkdir()
    for name in ("invitation.toml", "python/Thumbs.db", "python/Lib/__pycache__/os.pyc"):
        (kit / name).touch()
    (kit / hashes.LIST).write_text((kit / hashes.LIST).read_text(), "utf-8-sig", newline="\r\n")
    assert list(hashes.differences(kit)) == []


def test_no_page_opens_if_the_encryption_fails_or_is_blocked(start, monkeypatch):
    def fail():
        raise secure_agg.SecureAggError("wrong sum")

    monkeypatch.setattr(secure_agg, "self_test", fail)
    said, commands = start("page", status=1)
    assert ("failed its self-test" in said, commands) == (True, [])
    monkeypatch.setitem(sys.modules, "secure_agg", None)
    said, commands = start("page", status=1)
    assert ("whether programs may run from this folder" in said, commands) == (True, [])


def test_another_site_folder_must_be_outside_the_kit(kit, start, tmp_path):
    assert start("page", tmp_path / "B", "-x")[1] == [["site", "page", str(tmp_path / "B"), "-x"]]
    assert start("page", "-x")[1] == [["site", "page", str(tmp_path / "home/veilsurv-site"), "-x"]]
    said, commands = start("page", kit / "site", status=1)
    assert ("a new kit would lose it" in said, commands) == (True, [])


def test_a_home_that_cannot_be_written_means_a_check_at_each_start(start, tmp_path):
    (tmp_path / "home/.veilsurv").touch()
    assert all("All files match" in start("command")[0] for _ in range(2))


def test_no_library_is_loaded_before_the_check(kit, tmp_path):
    (kit / "python/Lib/os.py").unlink()
    words = [sys.executable, "-S", "-m", "veilsurv.cli.kit_start", kit, "page"]
    environment = os.environ | {"HOME": str(tmp_path)}
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert (done.returncode, "os.py is missing" in done.stderr) == (1, True), done.stderr


def test_a_kit_names_the_option_that_brings_a_missing_library(start):
    start("command")
    assert "built `--with parquet`" in missing_library("pyarrow.parquet", "This file")
    assert "built `--with forest`" in missing_library("sksurv", "This learner")
    assert "only what a site needs" in missing_library("flwr", "This command")
