"""The real command, in its own process."""

import json
import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import psutil
import pytest

from study_protocol.base.offline import SWITCHES, private_home
from study_protocol.exchange.schedule import ROUNDS
from tests.helpers import (
    KEYS,
    PACKAGES,
    PATIENCE,
    ROOT,
    assert_same,
    command,
    outside_data,
    trial,
    write_study,
)
from tests.site_folders import cli
from veilsurv import Result, demo, fit
from veilsurv.jobs.processes import free_port, search_path

FRAME = trial()


@pytest.fixture
def files(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    return write_study(tmp_path / "study.toml"), tmp_path / "data.csv"


def marked(marker):
    """The processes that inherited this value in their environment."""
    found = psutil.process_iter(["environ"])
    return [p for p in found if (p.info["environ"] or {}).get("VEILSURV_TEST") == marker]


def test_help_imports_no_numerical_library():
    traced = command("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert "coordinator" in traced.stdout
    imported = {line.split("|")[-1].strip() for line in traced.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "flwr", "rich"}


def test_flowers_internal_modules_are_imported_in_four_files():
    internal = re.compile(r"^\s*(from|import) flwr(?!\.(app|clientapp|serverapp)\b)", re.M)
    sources = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    assert {p.name for p in sources if internal.search(p.read_text("utf-8"))} == {
        "link.py",
        "node.py",
        "superlink.py",
        "transfer.py",
    }


@pytest.mark.slow
def test_the_switches_are_set_before_flower_is_imported():
    environment = {name: value for name, value in os.environ.items() if name not in SWITCHES}
    for module in ("site_app.client_app", "fl_strategy.strategy", "veilsurv.flower.link"):
        code = f"import {module}, flwr.supercore.telemetry as t; print(t.FLWR_TELEMETRY_ENABLED)"
        assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"0\n"


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", pytest.param("flower", marks=pytest.mark.simulation)])
def test_the_stroke_trial_runs_encrypted_and_equals_fit(tmp_path, engine):
    if engine == "flower":
        pytest.importorskip("ray")
    inputs = ROOT / "examples/ist.toml", outside_data("data/ist.csv")
    done = command("run", *inputs, "--out", tmp_path / "out", "--engine", engine)
    assert done.returncode == 0, done.stderr
    assert "Round 3 of 3: decrypt" in done.stderr
    assert "Signatures: publish" in done.stderr
    assert "Target only (95% CI)" in done.stdout
    assert_same(pd.read_csv(tmp_path / "out/estimates.csv"), fit(inputs[1], inputs[0]))
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert (record["mode"], len(record["sites"])) == (engine, 8)
    assert record["rounds"][ROUNDS.index("contribute")]["bytes_received"] > 7 * 393_216


@pytest.mark.simulation
def test_the_flower_engine_takes_mapped_files_and_leaves_no_process(tmp_path):
    pytest.importorskip("ray")
    study = write_study(tmp_path / "study.toml", site=None, publish_weights=True)
    for name in "ABC":
        rows = FRAME[FRAME.site == name].rename(columns={"age": "Alter"} if name == "B" else {})
        rows.to_csv(tmp_path / f'{name} "x".csv')
    (tmp_path / "b.toml").write_text("columns.age = 'Alter'")
    data = [*(f'{name}={name} "x".csv' for name in "CAB"), "--mapping", "B=b.toml"]
    environment = os.environ | {"VEILSURV_TEST": str(tmp_path)}
    environment["https_proxy"] = environment["http_proxy"] = "http://me:a#b@127.0.0.1:9"  # unused
    done = command(
        "run", study, *data, "--out", "out", "--engine", "flower", cwd=tmp_path, env=environment
    )
    assert done.returncode == 0, done.stderr
    assert not marked(str(tmp_path))
    result, expected = Result.load(tmp_path / "out"), fit(FRAME, **KEYS)
    assert_same(result, expected)
    pd.testing.assert_frame_equal(result.weights, expected.weights, atol=1e-8)
    assert list(result.diagnostics) == ["A", "B", "C"]


@pytest.mark.simulation
def test_a_run_that_fails_inside_flower_exits_non_zero(tmp_path, files):
    pytest.importorskip("ray")
    words = ["run", *files, "--out", tmp_path / "out", "--engine", "flower"]
    environment = os.environ | {"VEILSURV_TEST": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-m", "veilsurv", *words],
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    ) as process:
        assert process.stderr.readline().startswith("Read 600 rows")
        files[1].unlink()
        assert "The Flower simulation failed" in process.stderr.read()
    assert process.returncode == 1
    assert not (tmp_path / "out").exists()
    assert not marked(str(tmp_path))


@pytest.mark.simulation
def test_plain_flwr_run_works_from_the_checkout(tmp_path):
    pytest.importorskip("ray")
    environment = os.environ | private_home(tmp_path / "home") | {"VEILSURV_TEST": str(tmp_path)}
    environment |= {"PATH": search_path(), "FLWR_LOCAL_SUPERLINK_HTTP_API_PORT": str(free_port())}
    flwr = shutil.which("flwr", path=search_path())
    words = [flwr, "run", ".", "--stream", "--run-config", f"out='{tmp_path / 'out'}'"]
    try:
        done = subprocess.run(
            words, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=PATIENCE
        )
    finally:  # Flower leaves the SuperLink that this command started running
        for process in (ours := marked(str(tmp_path))):
            process.terminate()
        psutil.wait_procs(ours, timeout=5)
    assert "SYNTHETIC" in done.stdout, done.stdout + done.stderr
    example = demo.load("amp")
    assert_same(Result.load(tmp_path / "out"), fit(example.frame, example.study))


def test_the_synthetic_demo_has_the_published_sizes_and_counts():
    counts = demo.synthetic_amp().groupby("antibody").hiv.agg(["size", "sum"])
    assert counts.values.tolist() == [[1535, 67], [3076, 107]]


@pytest.mark.slow
def test_the_flchain_demo_runs_real_data(tmp_path, capsys):
    assert cli("demo", "flchain", "--out", tmp_path / "out") == 0
    assert "Real data" in capsys.readouterr().out
    assert_same(
        Result.load(tmp_path / "out"), fit(tmp_path / "out/data.csv", tmp_path / "out/study.toml")
    )


@pytest.mark.slow
def test_the_demo_with_three_arms_can_skip_its_figures(tmp_path, capsys):
    assert cli("demo", "amp-doses", "--no-figures", "--out", tmp_path) == 0
    assert "(High dose over Placebo)" in " ".join(capsys.readouterr().out.split())
    assert (tmp_path / "report.html").exists()
    assert not (tmp_path / "figures").exists()
    assert pd.read_csv(tmp_path / "data.csv").subject.is_unique


@pytest.mark.slow
def test_the_tables_and_the_answer_come_before_any_drawing(tmp_path, files, capsys, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Result, "files_from", interrupted)
    assert cli("run", *files, "--out", tmp_path / "out") == 130
    assert Result.load(tmp_path / "out").summary() in capsys.readouterr().out


@pytest.mark.slow
def test_each_target_in_one_command(tmp_path, files):
    write_study(files[0], estimands=["rmst_difference"], covariates=[], sources=["B"])
    assert cli("run", *files, "--each-target", "--out", tmp_path / "out") == 0
    assert pd.read_csv(tmp_path / "out/estimates.csv").target.tolist() == ["A", "A", "B", "B"]
    assert (
        "`min_sources` would make every site refuse"
        in Result.load(tmp_path / "out/02-b").findings[0]
    )


@pytest.mark.parametrize(
    ("keys", "data", "message"),
    [
        ({"horizn": 3}, "data.csv", "Did you mean 'horizon'"),
        ({"time": "tme"}, "data.csv", "Did you mean 'time'"),
        ({}, "absent.csv", "No such file"),
        ({"site": None}, "data.csv", "NAME=FILE"),
        ({"horizon": 500}, "data.csv", "last supported time is 90"),
        ({"sources": []}, "data.csv", "use veilsurv.fit"),
    ],
)
def test_a_mistake_gives_one_message_and_no_output(tmp_path, files, capsys, keys, data, message):
    write_study(files[0], **keys)
    assert cli("run", files[0], tmp_path / data, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_check_reports_all_problems_at_once(files):
    FRAME.assign(time=-FRAME.time, event=FRAME.event + 1).to_csv(files[1])
    done = command("check", *files)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("veilsurv: 2 problems:")
    assert "Traceback" not in done.stderr


def test_check_describes_the_data_and_what_would_leave(tmp_path, files, capsys):
    write_study(files[0], missing="drop")
    FRAME.assign(age=FRAME.age.mask(FRAME.index == 0)).to_csv(files[1])
    assert cli("check", *files) == 0
    shown, treated = capsys.readouterr().out, FRAME.query("site == 'B' and arm == 1")
    assert f"treated {len(treated)} {treated.event.sum()} " in " ".join(shown.split())
    for text in ("Dropped 1 row", "leave the target", "leave a source", "52 numbers, encrypted"):
        assert text in " ".join(shown.split())
    for rows in (FRAME[FRAME.site == "B"], FRAME[FRAME.site == "B"].drop(columns="site")):
        rows.to_csv(files[1])
        assert cli("check", *files) == 0
        assert "(source): 200 rows" in capsys.readouterr().out
