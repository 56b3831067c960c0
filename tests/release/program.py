"""A user's program, written against release 0.1.0 (commit 54699dd). Never edit it.

It uses every public name, study key, output column and command of that release, and must run
unchanged on every later one: `python program.py SCRATCH_FOLDER`.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

import pandas as pd
from sklearn.linear_model import LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

import secure_agg
import veilsurv
from veilsurv.cli import main
from veilsurv.demo import synthetic_amp

DATA = Path(__file__).with_name("data.csv")
COLUMNS = {
    "estimates": "method estimand time estimate se lower upper p_value borrowed",
    "weights": "site estimand time weight",
    "bands": "method estimand time lower upper",
}
ARMS = ["survival_control", "survival_treated", "rmst_control", "rmst_treated"]
CONTRASTS = ["survival_difference", "survival_ratio", "rmst_difference", "risk_ratio"]
FIGURES = "curves contrasts weights precision arm_balance target_balance propensity positivity"
BASE = {"target": "A", "site": "site", "treatment": "arm", "horizon": 60, "times": [30, 60]}
KEYS = BASE | {"time": "time", "event": "event", "covariates": ["age", "sex"]}


@contextlib.contextmanager
def raises(*kinds):
    try:
        yield
    except kinds[0] as error:
        caught = error
    else:
        raise AssertionError(f"no {kinds[0].__name__}")
    assert all(isinstance(caught, kind) for kind in kinds)
    assert not isinstance(caught, veilsurv.InputError) or caught.problems


def results(work):
    frame = pd.read_csv(DATA)
    result = veilsurv.fit(frame, **KEYS)
    assert isinstance(result, veilsurv.Result)
    for table, columns in COLUMNS.items():
        assert list(getattr(result, table)) == columns.split()
    assert set(result.estimates.method) == {"fed", "target"}
    assert set(result.estimates.estimand) == {*ARMS, *CONTRASTS[:3]}
    assert set(FIGURES.split()) <= set(result.figures)
    assert result.plot().axes
    assert result.plot(name="weights").axes
    assert "Target only" in result.summary()
    assert isinstance(result.findings, list)
    assert list(result.diagnostics) == list(result.run.sites) == ["A", "B", "C", "D"]
    assert result.diagnostics["B"].arms[1].rows == len(frame.query("site == 'B' and arm == 1"))
    assert (result.study.horizon, result.run.mode) == (60, "fit")
    folder = result.save(dir=work / "saved")
    for name in ("report.html", "diagnostics.json", "manifest.json", "figures/curves.png"):
        assert (folder / name).exists()
    assert json.loads((folder / "run.json").read_text())["study"]["target"] == "A"
    assert veilsurv.Result.load(dir=folder).estimates.equals(result.estimates)

    plain = KEYS | {"sources": ["B"], "covariates": [], "estimands": ARMS[:2]}
    regions = veilsurv.fit_each_target(frame=DATA, study=veilsurv.Study(**plain), mappings=None)
    assert isinstance(regions, veilsurv.Regions)
    assert (list(regions.results), dict(regions.skipped)) == (["A", "B"], {})
    assert list(regions.estimates) == ["target", *COLUMNS["estimates"].split()]
    assert regions.summary()
    assert regions.plot("forest").axes
    assert regions.plot("curves").axes
    assert list(veilsurv.Regions.load(regions.save(work / "regions")).results) == ["A", "B"]
    assert len(synthetic_amp(seed=1)) == 4611


def keys():
    frame = pd.read_csv(DATA)
    start = pd.Timestamp("2020-01-01")
    dated = frame.assign(
        first=f"{start:%d/%m/%Y}",
        last=(start + pd.to_timedelta(frame.time, "D")).dt.strftime("%d/%m/%Y"),
        status=frame.event.map({1: "dead", 0: "alive"}),
        CNSR=1 - frame.event,
        drug=frame.arm.map({1: "new", 0: "old"}),
        person=range(len(frame)),
        PARAMCD="OS",
        age=frame.age.mask(frame.index % 50 == 0, -99),
    )
    study = veilsurv.Study(
        **BASE | {"treatment": "drug"},
        format_version=1,
        sources=["B", "C"],
        start="first",
        end="last",
        date_order="dmy",
        time_unit="days",
        event="status",
        event_values=["dead"],
        censored_values=["alive"],
        treated="new",
        control="old",
        covariates=["age", "sex"],
        levels={"sex": ["F", "M"]},
        subject="person",
        parameter="OS",
        missing="impute",
        missing_values=[-99],
        grid_step=2,
        estimands=ARMS + CONTRASTS,
        methods=["fed", "target", "ccod", "pool", "ivw", "clcox"],
        level=0.9,
        seed=3,
        learners=["km", "cox"],
        propensity="logistic",
        basis="quadratic",
        tolerance=4,
        max_borrow=0.5,
        interval="adjusted",
        min_cell=6,
        publish_weights=True,
    )
    assert veilsurv.fit(dated, study).estimates.method.nunique() == 6
    assert study.replace(seed=4).seed == 4
    small = veilsurv.Study(**KEYS, sources="B")
    for changes in (
        {"event": None, "censor_column": "CNSR", "missing": "drop", "missing_values": -99},
        {"tolerance": "cv", "max_borrow": 1, "interval": "oracle"},
        {"penalty": 1.0, "propensity": 0.5},
        {"interval": "guaranteed", "propensity": "interactions"},
        {"epsilon": 3, "delta": 1e-5, "estimands": ARMS + CONTRASTS},
        {"learners": ["forest", CoxPHSurvivalAnalysis(1)], "propensity": LogisticRegression()},
    ):
        data = dated if "censor_column" in changes else frame
        assert veilsurv.fit(data, small, **changes).estimates.estimate.notna().all()

    own = {name: rows.drop(columns="site") for name, rows in frame.groupby("site")}
    own["B"] = own["B"].rename(columns={"age": "Alter"}).replace({"F": "W"})
    mapping = {"columns": {"age": "Alter"}, "codes": {"sex": {"W": "F"}}}
    other = {"sheet": "Data", "encoding": "cp1250", "date_order": "dmy", "format_version": 1}
    for given in (mapping, veilsurv.SiteMapping(**mapping, **other)):
        mapped = veilsurv.fit(own, small, mappings={"B": given})
        assert mapped.estimates.equals(veilsurv.fit(frame, small).estimates)


def errors():
    with raises(veilsurv.StudyError, veilsurv.InputError, veilsurv.VeilsurvError, ValueError):
        veilsurv.Study(**KEYS, horizen=1)
    with raises(veilsurv.DataError, veilsurv.InputError):
        veilsurv.fit(DATA, **KEYS | {"time": "days"})
    with raises(ValueError):
        veilsurv.SiteMapping(colums={})
    assert issubclass(veilsurv.RunError, veilsurv.VeilsurvError)
    assert isinstance(veilsurv.__version__, str)


def encrypted_sum():
    secure_agg.self_test()
    identities = {name: secure_agg.Identity.generate() for name in "ab"}
    roster = {name: secure_agg.PublicIdentity(key.public.data) for name, key in identities.items()}
    session = secure_agg.Session(b"run", 2, roster)
    parties = {n: secure_agg.Contributor(session, n, key) for n, key in identities.items()}
    aggregator = secure_agg.Aggregator(session)
    key = aggregator.collective_key({name: p.offer_key() for name, p in parties.items()})
    request = aggregator.add({name: p.encrypt(key, [1, 0.5]) for name, p in parties.items()})
    total = aggregator.finish({name: p.decrypt(request) for name, p in parties.items()})
    assert total.tolist() == [2, 1]
    with raises(secure_agg.SecureAggError):
        parties["a"].decrypt(request)
    ours = identities["a"]
    ours.public.verify(ours.sign(b"purpose", b"text"), b"purpose", b"text")
    assert ours.open(ours.public.seal(b"text", b"context"), b"context") == b"text"


def command(*words, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            found = main([str(word) for word in words])
        except SystemExit as stop:
            found = stop.code
    assert found == status, (words, found)
    return output.getvalue()


def commands(work):
    study, hub = work / "study.toml", work / "hub"
    settings = KEYS | {"estimands": ["rmst_difference"], "covariates": []}
    study.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items()))
    assert veilsurv.Study.load(study).target == "A"
    assert command("--version").startswith("veilsurv ")
    (work / "mapping.toml").write_text("columns.time = 'Tage'\n")
    files = []
    for name, rows in pd.read_csv(DATA).groupby("site"):
        path = work / f"{name}.csv"
        rows.rename(columns={"time": "Tage"} if name == "B" else {}).to_csv(path, index=False)
        files.append(f"{name}={path}")
        command("site", "init", work / name, "--name", name, "--data", DATA)
    mapping = ("--mapping", f"B={work / 'mapping.toml'}")
    assert "No errors" in command("check", study, *files, *mapping)
    command("run", study, *files, *mapping, "--out", work / "run", "--engine", "local")
    assert list(pd.read_csv(work / "run/estimates.csv")) == COLUMNS["estimates"].split()
    command("run", study, work / "absent.csv", "--out", work / "none", "--each-target", status=2)

    command("site", "renew", work / "D")
    cards = [work / name / "card.toml" for name in "ABCD"]
    address = ("--address", "127.0.0.1:9443", "--listen", "127.0.0.1", "--link-port", 9444)
    shown = command("coordinator", "init", hub, study, *cards, *address)
    fingerprint = shown.split("Fingerprint of the study and roster: ")[1].splitlines()[0]
    command("site", "approve", work / "B", hub / "invitation.toml", "--fingerprint", fingerprint)
    assert "approval" in command("site", "ledger", work / "B")
    # These start servers or draw for long, so here they need only accept their flags.
    for words, flags in {
        "demo": "amp flchain --out --engine flower --each-target",
        "site serve": "--forever --wait --timeout",
        "coordinator init": "--tls",
        "coordinator run": "--out --wait --timeout",
    }.items():
        shown = command(*words.split(), "--help")
        assert all(flag in shown for flag in flags.split()), words


if __name__ == "__main__":
    scratch = Path(sys.argv[1])
    results(scratch)
    keys()
    errors()
    encrypted_sum()
    commands(scratch)
    print("done")
