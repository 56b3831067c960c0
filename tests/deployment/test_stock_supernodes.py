"""The app in pyproject.toml on a federation that veilsurv did not start."""

import pytest
import tomli_w

from study_protocol.base.offline import private_home
from tests.helpers import KEYS, ROOT, assert_same
from tests.site_folders import FRAME
from veilsurv import Result, fit
from veilsurv.deploy import certificates
from veilsurv.jobs.processes import find_program, free_port, search_path

pytestmark = pytest.mark.deployment


def test_flwr_run_on_stock_supernodes_equals_fit(trial):
    root, host, trial.address = trial.root, trial.network.host, ""
    trial.set_policy("A", min_sources=1)
    trial.set_policy("B", min_sources=1)
    trial.agree()
    authority = certificates.new_authority()
    certificate, key = certificates.new_server(authority, host, "127.0.0.1", "localhost")
    for name, content in {"ca.crt": authority[0], "link.crt": certificate, "link.key": key}.items():
        (root / name).write_bytes(content)

    def flower(party, program, *words):
        home = private_home(root / party / "home") | {"PATH": search_path()}
        return trial.start(party, find_program(program), *words, **home)

    link = flower(
        "hub",
        "flower-superlink",
        *("--host", host, "--port", trial.port, "--ssl-ca-certfile", root / "ca.crt"),
        *("--ssl-certfile", root / "link.crt", "--ssl-keyfile", root / "link.key"),
    )
    link.await_text("Uvicorn running")
    nodes = [
        flower(
            name,
            "flower-supernode",
            *("--superlink", f"{host}:{trial.port}", "--root-certificates", root / "ca.crt"),
            *("--port", free_port(), "--node-config", f"site-folder='{root / name}'"),
        )
        for name in "AB"
    ]
    ours = {"address": f"{host}:{trial.port}", "root-certificates": str(root / "ca.crt")}
    (root / "hub/home/flwr").mkdir(exist_ok=True)
    (root / "hub/home/flwr/config.toml").write_text(tomli_w.dumps({"superlink": {"ours": ours}}))
    settings = f"invitation='{root / 'hub/invitation.toml'}' out='{trial.out}' without='C'"
    run = flower("hub", "flwr", "run", ROOT, "ours", "--stream", "--run-config", settings)
    run.await_text("Wrote ")

    expected, result = fit(FRAME, **KEYS, sources=["B"]), Result.load(trial.out)
    assert_same(result, expected)
    assert sorted(result.run.attestation.signatures) == ["A", "B"]
    for name, node in zip("AB", nodes, strict=True):
        (folder,) = (root / name / "results").iterdir()
        assert_same(Result.load(folder), expected)
        assert list(Result.load(folder).diagnostics) == [name]
        assert "Traceback" not in node.output
    assert trial.lines("B").count("share") == 1
