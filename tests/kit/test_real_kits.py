"""Kits as `veilsurv kit` downloads them, run with no network: that for Windows under Wine.

These tests take three CPU minutes and run only on request. On Debian, install wine, wine64,
binutils and micromamba, and then run `make test TESTS="-m kit -n 0 tests/kit"`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from threading import Timer

import pandas as pd
import pytest

from tests.helpers import KEYS, PATIENCE, assert_same, trial
from tests.kit.wine import PROGRAMS, Wine, without_network
from tests.site_folders import FRAME, Folders, cli
from veilsurv import Result, fit
from veilsurv.kit import hashes

pytestmark = [pytest.mark.kit, pytest.mark.xdist_group("kit")]
# Has a Command Prompt run a quoted command, which prints the words that it was given.
PASTE = """
import subprocess, sys
from study_protocol.base.shell import quoted
if sys.argv[1] == "echo":
    print(ascii(sys.argv[2:]))
else:
    again = quoted(sys.executable, "-I", "-B", __file__, "echo", *sys.argv[1:])
    subprocess.run(again, shell=True, check=True)
"""
# Opens the page as a browser does, and prints its first screen and the files that this loads.
VISIT = """
import json, re, sys, httpx
with httpx.Client(trust_env=False, follow_redirects=True, timeout=None) as browser:
    def get(path):
        return browser.get(httpx.URL(sys.argv[1]).join(path)).raise_for_status().text
    screen = get(re.search('href="(.*?)"', get(sys.argv[1]))[1])
    print(json.dumps([screen, *map(get, re.findall(r'"([^"]+[.](?:css|js))"', screen))]))
"""


@pytest.fixture(scope="module")
def offline():
    with without_network() as words:
        yield words


@pytest.fixture(scope="module")
def wine(tmp_path_factory, offline):
    if not (PROGRAMS / "wine64").exists() or not shutil.which("micromamba"):
        pytest.skip("this needs micromamba, and Debian's packages wine and wine64")
    with Wine(tmp_path_factory.mktemp("wine"), offline) as machine:
        # As on a PC that has another Python, which the kit must not notice.
        other = machine.home / "AppData/Roaming/Python/Python311/site-packages"
        other.mkdir(parents=True)
        for name in ("numpy.py", "usercustomize.py"):
            (other / name).write_text("raise SystemExit('This is not from the kit.')")
        machine.environment |= dict.fromkeys(("PYTHONPATH", "PYTHONHOME"), machine.spelled(other))
        yield machine


@pytest.fixture(scope="module")
def windows_kit(wine):
    kit = wine.home / "Küt (1) & 研究"
    assert cli("kit", "--platform", "windows", "--out", kit) == 0
    said = wine.run(kit / "Check this kit.cmd")
    assert hashes.sha256(kit / hashes.LIST) in said
    assert "The encryption passed its self-test." in said
    return kit


@pytest.fixture(scope="module")
def on_linux(tmp_path_factory, offline):
    """Runs a script of the Linux kit, as a user with an empty home folder."""
    home = tmp_path_factory.mktemp("linux") / "Zoë Ø"
    kit = home / "Küt (1) & 研究"
    version = "{}.{}".format(*sys.version_info)
    assert cli("kit", "--platform", "linux", "--python-version", version, "--out", kit) == 0
    environment = {"PATH": os.defpath, "HOME": str(home), "OPENBLAS_NUM_THREADS": "1"}
    environment["VEILSURV_PYTHON"] = os.path.realpath(sys.executable)

    def run(script, *words, status=0, **variables):
        done = subprocess.run(
            [*offline, "sh", kit / script, *map(str, words)],
            env=environment | variables,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    assert f"needs Python {version}" in run("check-this-kit", status=1, VEILSURV_PYTHON="none")
    assert "The encryption passed its self-test." in run("check-this-kit")
    return run


def test_a_study_with_a_site_on_each_kit_signs_the_same_numbers(wine, windows_kit, on_linux):
    """Tromsø, on Windows, is the main target and a source for site A. D has the Linux kit."""
    (root := wine.home / "Prøve 試験").mkdir()
    parties, shared = Folders(root, address=""), ("--folder", root / "shared")
    more = trial((200, 180), seed=1, names=["Tromsø", "D"])
    more[more.site == "Tromsø"].to_excel(root / "Données.xlsx", index=False)
    more[more.site == "D"].to_csv(root / "D.csv", index=False)
    on_windows = partial(wine.run, windows_kit / "veilsurv.cmd")
    on_windows("site", "init", root / "Tromsø", "--name", "Tromsø", "--data", root / "Données.xlsx")
    on_linux("veilsurv", "site", "init", root / "D", "--name", "D", "--data", root / "D.csv")
    keys = {"target": "Tromsø", "targets": ["Tromsø", "A"]}
    assert parties.invite([*"ABCD", "Tromsø"], **keys) == 0
    step = ("coordinator", "step", root / "hub", *shared, "--out", root / "out")
    assert cli(*step) == 0

    def each_site(command, *words):
        assert [cli("site", command, root / name, *words, *shared) for name in "ABC"] == [0] * 3
        on_linux("veilsurv", "site", command, root / "D", *words, *shared)
        on_windows("site", command, root / "Tromsø", *words, *shared)
        assert cli(*step) == 0

    confirmed = ("--fingerprint", parties.agreement().fingerprint)
    each_site("approve", root / "hub/invitation.toml", *confirmed)
    for _ in range(3):
        each_site("step")

    signers = re.search(r"Signed by: ([\w, ]+)", on_windows("verify", root / "out"))[1]
    assert set(signers.split(", ")) == {*"ABCD", "Tromsø"}
    result = Result.load(root / "out")
    pooled = fit(pd.concat([FRAME, more], ignore_index=True), **KEYS | keys)
    assert_same(result, pooled)
    assert_same(result.analyses["A"], pooled.analyses["A"])
    for name in ("Tromsø", "D"):
        (own,) = (root / name / "results").iterdir()
        assert_same(Result.load(own), result, 1e-10)
        assert all((own / file).exists() for file in ("report.html", "figures/curves.png"))
    assert list(hashes.differences(windows_kit)) == []
    assert not any(windows_kit.rglob("__pycache__"))


def test_a_suggested_command_can_be_pasted_into_a_command_prompt(wine, windows_kit):
    words = [r"C:\Zoë Ø\a (1) & b", "--accept-exposure=Côte d'Ivoire", "D:\\my data\\", "plain"]
    (script := wine.drive / "paste.py").write_text(PASTE)
    said = wine.run(windows_kit / "python/python.exe", "-I", "-B", script, *words)
    assert said.strip() == ascii(words)


def test_a_double_click_serves_the_first_screen(wine, windows_kit, offline):
    with wine.start(windows_kit / "Start veilsurv.cmd", "--no-browser") as launcher:
        try:
            (watchdog := Timer(PATIENCE, wine.stop)).start()
            said = ""
            while not (address := re.search(r"http://127\.0\.0\.1:\S+", said)):
                said += (line := launcher.stdout.readline())
                assert line, said
            visit = [*offline, sys.executable, "-c", VISIT, address[0]]
            screen, *assets = json.loads(subprocess.check_output(visit, timeout=PATIENCE))
        finally:
            watchdog.cancel()
            wine.stop()
    assert "Checking" not in said
    assert "The encryption passed its self-test." in said
    assert wine.spelled(wine.home / "veilsurv-site") in said
    assert "<form" in screen
    assert assets
    assert all(assets)


def test_the_windows_kit_is_small_and_has_short_paths(windows_kit):
    files = hashes.files_in(windows_kit)
    assert sum(path.stat().st_size for path in files) < 500e6
    names = pd.Series([str(path.relative_to(windows_kit)) for path in files])
    assert names.str.len().max() <= 130  # of the 260 characters that Windows allows
    assert names.str.lower().is_unique
    assert not names.str.contains("bcryptprimitives").any()
