"""The README's and the tutorial's commands, run as they stand."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import veilsurv
from site_app.custody.policy import Policy
from study_protocol.plan.study import Study
from tests.helpers import PACKAGES, ROOT
from veilsurv.jobs.processes import search_path

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


def run(words, folder, environment):
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"
    return done.stdout


def follow(code_blocks, folder, environment):
    for language, code in code_blocks:
        if language == "toml":
            (folder / "study.toml").write_text(code)
        else:
            program = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            run([*program, code], folder, environment)


@pytest.fixture
def checkout(tmp_path):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / "checkout" / name)
    for name in (
        "pyproject.toml",
        "constraints.txt",
        "Makefile",
        "README.md",
        "LICENSE",
        ".gitignore",
    ):
        shutil.copy(ROOT / name, tmp_path / "checkout")
    return tmp_path / "checkout"


def installing_into(target):
    """pip installs veilsurv alone and offline; its dependencies are this environment's."""
    return os.environ | {
        "PIP_TARGET": str(target),
        "PIP_NO_DEPS": "1",
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one inverted
        "PYTHONPATH": str(target),
        "PATH": f"{target / 'bin'}{os.pathsep}{search_path()}",
    }


@pytest.mark.slow
def test_the_readmes_commands(tmp_path, checkout):
    (_, make), (_, install), *usage = blocks("README.md")
    assert [line.split("#")[0].split() for line in make.splitlines()] == [
        ["make", "demo"],
        ["make", "test"],
    ]
    assert "make test" in (ROOT / ".ci/run").read_text()  # which is what runs this test
    (tmp_path / "installed").touch()
    ready = {"VENV": sys.prefix, "INSTALLED": str(tmp_path / "installed")}
    assert "SYNTHETIC" in run(["make", "demo"], checkout, os.environ | ready)
    environment = installing_into(tmp_path / "site")
    run(["bash", "-ec", install], checkout, environment)
    shutil.rmtree(checkout)
    follow(usage, tmp_path, environment)
    assert veilsurv.Result.load(tmp_path / "result").run.mode == "local"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_outside_the_checkout(tmp_path, checkout, source):
    environment, pip = installing_into(tmp_path / "site"), [sys.executable, "-m", "pip"]
    if source == "wheel":
        run([*pip, "wheel", ".", "-w", tmp_path], checkout, environment)
        (what,) = tmp_path.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
            run(["git", *words], checkout, environment)
        what = f"git+{checkout.as_uri()}"
    run([*pip, "install", what], tmp_path, environment)
    code = "; ".join(f"import {name}; print({name}.__file__)" for name in PACKAGES)
    for path in run([sys.executable, "-c", code], tmp_path, environment).splitlines():
        assert Path(path).is_relative_to(tmp_path / "site")
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert (
        run([tmp_path / "site/bin/veilsurv", "--version"], tmp_path, environment).split()[1]
        == version
    )


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    """Each quotation and each number in its tables is one that the reader will see."""
    page, study, printed = (ROOT / "docs/tutorial.md").read_text("utf-8"), "", ""
    environment = os.environ | {"PATH": search_path()}
    for language, code in blocks("docs/tutorial.md"):
        if language == "toml":  # the second block replaces one line of the first
            study = re.sub(r"subgroups\.age .*\n", "", study) + code
            (tmp_path / "study.toml").write_text(study)
        else:
            printed += run(["bash", "-ec", code], tmp_path, environment)
            printed = "" if "veilsurv demo" in code else printed
    report = (tmp_path / "result/report.html").read_text("utf-8")
    seen = " ".join((printed + re.sub(r"<[^>]*>", " ", report)).split())
    prose = re.sub(r"^```.*?^```", "", page, flags=re.M | re.S)
    quoted = re.findall(r"^> (.+)", prose, re.M) + re.findall(r'"(.+?)"', " ".join(prose.split()))
    quoted += re.findall(r"\| (\d[^|]*) (?=\|)", prose)
    assert len(quoted) == 16
    assert [text for text in quoted if text.lower() not in seen.lower()] == []

    assert veilsurv.Result.load(tmp_path / "survey").estimates.empty
    result = veilsurv.Result.load(tmp_path / "result")
    assert list(result.analyses) == ["weight below 60", "weight 60 and over"]
    assert f"p-value is {result.subgroups.p_interaction[0]:.3f}" in prose
    assert "1,274 rows count as 774" in prose
    assert "Brazil and Peru 1,274 774" in seen
    assert "Brazil and Peru: Imbalance" in seen
    assert "Bias tipping point. There is none" in seen

    ((_, paper),) = blocks("docs/python.md")
    checked = paper + "assert result.study.tolerance == 'cv' and 'clcox' in result.study.methods"
    run([sys.executable, "-c", checked], tmp_path, environment)


@pytest.mark.parametrize(
    ("page", "keys"),
    [
        ("study-keys.md", set(Study.model_fields)),
        ("stewards.md", set(Policy.model_fields) - {"format_version", "data", "mapping"}),
    ],
)
def test_every_key_is_documented(page, keys):
    assert keys <= set(re.findall(r"`(\w+)`", (ROOT / "docs" / page).read_text("utf-8")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
