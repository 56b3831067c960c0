"""Suggested commands. tests/kit pastes one into a Command Prompt."""

from pathlib import PureWindowsPath

import pytest

from study_protocol.base.shell import quoted
from tests.helpers import PACKAGES, ROOT


@pytest.mark.parametrize(
    ("word", "on_windows"),
    [
        (PureWindowsPath("C:/Users/Zoë/site"), r"C:\Users\Zoë\site"),
        (r"C:\My site (1) & more", r'"C:\My site (1) & more"'),
        (r"\\server\trials$\50% sample", r'"\\server\trials$\50% sample"'),
        ("--accept-exposure=Côte d'Ivoire", '"--accept-exposure=Côte d\'Ivoire"'),
        ("D:\\my data\\", '"D:\\my data\\\\"'),
        ("", '""'),
        ('a" & b', '"a? & b"'),
        ("$(b) `c “d” %TEMP%", '"?(b) ?c ?d? ?TEMP%"'),
    ],
)
def test_windows_knows_no_single_quotes(monkeypatch, word, on_windows):
    monkeypatch.setattr("sys.platform", "win32")
    assert quoted("site", word) == f"site {on_windows}"


def test_elsewhere_nothing_is_lost():
    assert quoted("site", 'my "$HOME"') == "site 'my \"$HOME\"'"


def test_no_message_quotes_a_command_in_another_way():
    modules = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    assert [path.name for path in modules if "shlex" in path.read_text("utf-8")] == ["shell.py"]
