"""Patterns that no shell has expanded, and what a command says when the disk is full."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from study_protocol.base.errors import InputError
from tests.helpers import write_study
from tests.site_folders import FRAME, Folders, cli
from veilsurv.cli.parser import build_parser
from veilsurv.output import storage


@pytest.mark.parametrize("pattern", ["?/card.toml", "*/card-*.toml"])
def test_cards_may_be_given_by_a_pattern(tmp_path, pattern):
    (root := tmp_path / "trial [2031]").mkdir()
    folders, study = Folders(root, address=""), write_study(root / "study.toml")
    assert cli("coordinator", "init", root / "hub", study, root / pattern) == 0
    assert list(folders.agreement().cards) == ["A", "B", "C"]


def test_data_may_be_given_by_a_pattern(tmp_path):
    FRAME.to_csv(tmp_path / "export-05.csv", index=False)
    assert cli("check", write_study(tmp_path / "study.toml"), tmp_path / "export-*.csv") == 0


def test_only_patterns_are_expanded(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("a1.csv", "a2.csv", "a[1].csv", "b.key"):
        Path(name).touch()

    def data(*words):
        return build_parser().parse_args(["check", "study.toml", *words]).data

    assert data("a?.csv", "missing.csv") == ["a1.csv", "a2.csv", "missing.csv"]
    assert data("a[1].csv", "a[23].csv") == ["a[1].csv", "a2.csv"]
    assert data("Oslo?=a1.csv", "B=*2.csv") == ["Oslo?=a1.csv", "B=a2.csv"]
    with pytest.raises(SystemExit, match="2"):
        data("*.sav")
    assert "no file matches *.sav" in capsys.readouterr().err
    init = ["coordinator", "init", "hub", "study.toml", "card.toml", "--tls"]
    assert build_parser().parse_args([*init, "c", "*.key", "d"]).tls[1] == Path("b.key")
    with pytest.raises(SystemExit, match="2"):
        build_parser().parse_args([*init, "a?.csv", "*.key", "d"])
    assert "expected 3 files, found 4" in capsys.readouterr().err


def no_space(*arguments):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_is_named_even_if_the_system_names_no_file(tmp_path, monkeypatch, capsys):
    hub, shared, out = (tmp_path / name for name in ("hub", "shared", "out"))
    command = ("coordinator", "step", hub, "--folder", shared, "--out", out)
    monkeypatch.setattr("veilsurv.cli.coordinator_step.step", no_space)
    assert cli(*command) == 2
    assert f"{hub}, {shared}, {out}" in capsys.readouterr().err
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda p: usage._replace(free=(p != shared) << 30))
    assert cli(*command) == 2
    assert capsys.readouterr().err.startswith(f"veilsurv: {shared}: No space left on device. Free")


def test_a_full_disk_names_the_output_folder_and_not_its_draft(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(InputError, match=f"to {tmp_path / 'out'}: No space left on device. Free"):
        storage.write_folder(tmp_path / "out", {"run.json": b"{}"})
