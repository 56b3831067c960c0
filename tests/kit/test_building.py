"""Kits that the real pip builds from a folder of tiny wheels, around a Python of empty files."""

import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from zipfile import ZipFile

import pytest

from tests.helpers import PACKAGES, ROOT
from tests.site_folders import cli
from veilsurv.kit import hashes, project
from veilsurv.kit.project import Project

REAL = Project.running()
PYTHON = """python311.dll msvcp140.dll python.pdb LICENSE.txt DLLs/_ssl.pyd DLLs/_tkinter.pyd
Library/bin/libssl.dll Library/bin/tcl86t.dll Lib/os.py Lib/json/tool.py Lib/test/test_os.py
Lib/json/__pycache__/tool.pyc Lib/site-packages/private.py Scripts/pip.exe"""


def write_wheel(folder, name, version="1", tag="py3-none-any", requires=(), files=()):
    about = f"{name}-{version}.dist-info"
    lines = ["Metadata-Version: 2.4", f"Name: {name}", f"Version: {version}"]
    lines += ["License-Expression: Zlib", *(f"Requires-Dist: {each}" for each in requires)]
    with ZipFile(folder / f"{name}-{version}-{tag}.whl", "w") as wheel:
        wheel.writestr(f"{about}/METADATA", "\n".join(lines))
        wheel.writestr(f"{about}/WHEEL", f"Wheel-Version: 1.0\nTag: {tag}\n")
        wheel.writestr(f"{about}/licenses/TERMS", f"The terms of {name}")
        for file in (f"{name}/__init__.py", *files):
            wheel.writestr(file, f"{version} {tag}")


def program(machine=b"\x64\x86"):
    return b"MZ".ljust(60, b"\0") + (64).to_bytes(4, "little") + b"PE\0\0" + machine


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    requires = ['zones; sys_platform == "win32"', 'signals; os_name == "posix"']
    requires += ['fast; extra == "speed"', 'slow; extra == "docs"']
    files = ["tables/tests/test_it.py", "tables/core.pyi", "tables/testing.py", "tables/LICENSE"]
    files += ["tables-1.data/platlib/native.pyd", "tables-1.data/scripts/tables"]
    for tag in ("cp311-cp311-win_amd64", "cp311-cp311-manylinux_2_24_x86_64"):
        for version in "12":
            write_wheel(folder, "tables", version, tag, requires, files)
    for name in ("zones", "signals", "fast", "pyarrow", "opendp", "pip"):
        write_wheel(folder, name)
    write_wheel(folder, "greedy", requires=["tables>=2"])
    for name in PYTHON.split():
        (folder / "python" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "python" / name).write_text(name)
    (folder / "python/python.exe").write_bytes(program())
    return folder


@pytest.fixture
def kit(source, tmp_path, monkeypatch, capsys):
    """Runs `veilsurv kit` for a veilsurv with these requirements, and returns what it said."""
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(source))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)

    def build(*words, requirements=("fast",), platform="windows", status=0):
        small = replace(REAL, requirements=requirements, constraints="tables==1")
        monkeypatch.setattr(Project, "running", lambda: small)
        named = platform == "linux" or any(str(word).startswith("--python") for word in words)
        python = () if named else ("--python", source / "python")
        found = cli("kit", "--platform", platform, *python, *words)
        said = "".join(capsys.readouterr())
        assert found == status, said
        return said

    return build


def names(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_a_windows_kit_holds_what_windows_needs_and_no_more(kit, tmp_path):
    out = tmp_path / "new/Küt (1) & 研究"
    wanted = ["Tables[speed]>=1", "flwr==1", "pyarrow", "opendp"]
    said = kit("--out", out, "--with", "privacy", requirements=wanted)
    assert os.listdir(tmp_path) == ["new"]
    assert {name for name in names(out / "python") if "site-packages" not in name} == {
        *("python.exe", "python311.dll", "python311._pth", "msvcp140.dll", "libssl.dll"),
        *("DLLs/_ssl.pyd", "Lib/os.py", "Lib/json/tool.py"),
    }
    libraries = out / "python/Lib/site-packages"
    assert {name for name in os.listdir(libraries) if not name.endswith(".dist-info")} == {
        *PACKAGES,
        *("tables", "zones", "fast", "opendp", "native.pyd", "sitecustomize.py"),
    }
    assert names(libraries / "tables") == {"__init__.py", "testing.py", "LICENSE"}
    assert (libraries / "tables/__init__.py").read_text() == "1 cp311-cp311-win_amd64"
    assert (out / "licences/zones-1/TERMS").read_text() == "The terms of zones"
    assert names(out / "licences/tables-1") == {"TERMS", "LICENSE"}
    assert names(out / "licences/python-3.11") == {"LICENSE.txt"}
    assert "zones 1\n  Licence: Zlib; see licences/zones-1" in (out / "CONTENTS.txt").read_text()
    checked = subprocess.run(["sha256sum", "-c", hashes.LIST], cwd=out, capture_output=True)
    assert (checked.returncode, checked.stdout.count(b": OK")) == (0, len(names(out)) - 1)
    assert hashes.sha256(out / hashes.LIST) in said
    assert not any(bytes(tmp_path) in (out / name).read_bytes() for name in names(out))


@pytest.mark.slow
def test_a_linux_kit_as_a_zip_file_with_other_versions(kit, tmp_path):
    (tmp_path / "newer.txt").write_text("tables==2")
    words = ("--out", "kit.zip", "--constraints", "newer.txt")
    kit(*words, platform="linux", requirements=["tables"])
    with ZipFile(tmp_path / "kit.zip") as archive:
        archive.extractall(tmp_path / "kit")
    assert list(hashes.differences(tmp_path / "kit")) == []
    wheels = {name.split("-")[0]: name for name in os.listdir(tmp_path / "kit/wheels")}
    assert wheels.keys() == {"veilsurv", "tables", "signals", "pip"}
    assert wheels["tables"] == "tables-2-cp311-cp311-manylinux_2_24_x86_64.whl"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("requirements", "cause"),
    [
        (["fast", "absent"], "No matching distribution found for absent"),
        (["greedy"], "(constraint) tables==1"),
        (["greedy", "tables"], "requires tables>=2, but version 1 was fetched"),
    ],
)
def test_a_failed_download_names_its_cause_and_leaves_nothing(kit, tmp_path, requirements, cause):
    assert cause in kit("--out", "new/kit", requirements=requirements, status=1)
    assert os.listdir(tmp_path) == []


def test_a_full_disk_leaves_nothing(kit, tmp_path, monkeypatch):
    def fail(source, destination):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(destination))

    monkeypatch.setattr(shutil, "copyfile", fail)
    said = kit("--out", "kit", requirements=[], status=2)
    assert "No kit was made. kit: No space left on device. Free some space" in said
    assert os.listdir(tmp_path) == []


def test_micromamba_is_missing_or_fails(kit, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("PATH", str(programs := tmp_path_factory.mktemp("programs")))
    words = ("--out", "kit", "--python-version", "3.12")
    assert "needs micromamba, which is not on the PATH" in kit(*words, status=2)
    (programs / "micromamba").write_text('#!/bin/sh\necho "no route for $*" >&2; exit 1')
    (programs / "micromamba").chmod(0o755)
    said = kit(*words, status=1)
    assert "Cannot fetch Python 3.12 for Windows from conda-forge" in said
    assert all(words in said for words in ("no route for", "--platform win-64", "python=3.12"))
    assert os.listdir(tmp_path) == []


def test_a_conda_python_brings_the_licences_of_the_packages_that_are_kept(kit, source, tmp_path):
    python = shutil.copytree(source / "python", tmp_path / "conda")
    (python / "conda-meta").mkdir()
    (python / "msvcp140.dll").unlink()
    for name, file in (("openssl", "libssl.dll"), ("tk", "tcl86t.dll")):
        (texts := tmp_path / name / "info/licenses").mkdir(parents=True)
        (texts / "COPYING").write_text(name)
        record = {"name": name, "version": "3", "fn": f"{name}.conda", "license": "Its own"}
        record |= {"files": [f"Library/bin/{file}"], "extracted_package_dir": str(tmp_path / name)}
        (python / f"conda-meta/{name}.json").write_text(json.dumps(record))
    said = kit("--out", "kit", "--python", python, requirements=[])
    assert "has no msvcp140.dll" in said
    kept = {name for name in names(tmp_path / "kit/licences") if "veilsurv" not in name}
    assert kept == {"openssl-3/COPYING"}


def test_mistakes_are_named_before_anything_is_fetched(kit, source, tmp_path):
    arm = shutil.copytree(source / "python", tmp_path / "arm")
    (arm / "python.exe").write_bytes(program(b"\x64\xaa"))
    for words, cause in [
        (("--out", "arm"), "arm is in use"),
        (("--out", "arm/python.exe"), "is in use"),
        (("--out", "arm/python.exe/kit"), "No kit was made"),
        (("--out", "kit", "--python", "arm"), "not built for x86-64"),
        (("--out", "kit", "--python", sys.prefix), "not the folder of a Python for Windows"),
        (("--out", "kit", "--python-version", "3.10"), "3.11 or newer"),
        (("--out", "kit", "--python-version", "3.12.1"), "found 3.12.1"),
        (("--out", "kit", "--constraints", "none.txt"), "none.txt is missing"),
    ]:
        said = kit(*words, status=2)
        assert cause in said
        assert "Fetching" not in said
    assert "site's own" in kit("--out", "kit", "--python", "arm", platform="linux", status=2)
    assert os.listdir(tmp_path) == ["arm"]


def test_a_kit_has_a_sites_libraries_and_reads_the_usual_exports():
    listed = (ROOT / "requirements-site.txt").read_text().splitlines()[1:]
    readers = {"pyreadstat", "python-calamine"}
    required = {str(each) for each in REAL.site_requirements() if each.name not in readers}
    assert required == set(listed)


def test_an_installed_veilsurv_builds_the_same_wheel_as_its_checkout(tmp_path):
    assert list(project.PACKAGES) == PACKAGES
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    code = (
        "from pathlib import Path; from veilsurv.kit.project import Project\n"
        "own = Project.running(); print(own.write_wheel(own.root, ['parquet']))"
    )
    run = [sys.executable, "-c", code]
    made = subprocess.check_output(run, cwd=tmp_path / "installed", text=True).strip()
    assert made.startswith(str(tmp_path / "installed"))
    (tmp_path / "own").mkdir()
    with ZipFile(made) as one, ZipFile(REAL.write_wheel(tmp_path / "own", ["parquet"])) as other:
        assert one.namelist() == other.namelist()
        assert [name for name in one.namelist() if one.read(name) != other.read(name)] == []
