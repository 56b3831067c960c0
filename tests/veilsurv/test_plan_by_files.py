"""A whole analysis plan among real site folders: one approval, one sum and one verified result."""

import json
import shutil

import numpy as np
import pytest

from fl_strategy.conduct import conduct
from site_app.analyses import SiteAnalyses
from site_app.contribution import Contribution, Guards
from site_app.estimation.target import summarise_target
from site_app.reading import read_federation
from study_protocol.exchange import messages
from study_protocol.exchange.wire import Envelope
from study_protocol.inference.analysis_plan import AnalysisPlan
from tests.federated import advance, refusal, rewritten
from tests.helpers import KEYS, assert_same, study
from tests.plans import PLAN, plan_trial
from tests.site_folders import Folders, cli
from veilsurv import Result, fit
from veilsurv.output import storage
from veilsurv.results.result import plan_of
from veilsurv.results.run_results import coordinator_result

FRAME, SITES = plan_trial(), "ABCD"
SEXES = {"subgroups": {"sex": []}, "methods": ["overall"]}


def consortium(root, frame=FRAME, **rules):
    folders = Folders(root, address="")
    for name in SITES:
        shutil.rmtree(root / name, ignore_errors=True)
        folders.add_site(name, frame[frame.site == name])
        folders.set_policy(name, min_sources=3, allow_overall=True, **rules)
    return folders


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folders = consortium(root := tmp_path_factory.mktemp("plan"))
    folders.agree(SITES, **PLAN)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Result, "files", lambda result: result.files_from(None))  # drawing is slow
        for round_number in range(5):
            hub = ("coordinator", "step", root / "hub", "--folder", root / "mail")
            assert cli(*hub, "--out", root / "out") == 0
            assert (root / "out/estimates.csv").exists() == (round_number >= 3)
            for name in SITES if round_number < 4 else ():
                assert cli("site", "step", root / name, "--folder", root / "mail") == 0
    return folders


@pytest.mark.slow
@pytest.mark.xdist_group("plan")
def test_one_approval_and_one_ciphertext_give_every_analysis_as_fit_does(finished):
    result, plain = Result.load(finished.root / "out"), fit(FRAME, **KEYS, **PLAN)
    assert list(result.analyses) == list(plain.analyses)
    for name, own in plain.analyses.items():
        assert_same(result.analyses[name], own)
    for name in SITES:
        sent = ["summary", "briefing", "ciphertext", "share", "receipt"]
        assert finished.lines(name) == ["approval", *sent]
    (own,) = (finished.root / "C/results").iterdir()
    kept = Result.load(own)
    assert (
        set(kept.analyses["sex = F"].weights.site) == set(kept.analyses["C"].diagnostics) == {"C"}
    )
    assert kept.analyses["C"].weights.empty
    assert cli("verify", own, "--signed-by", "C") == 0


def forge(folder, name, change):
    """Change one file of a result, and mend the manifests as a forger would."""
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    for place in dict.fromkeys([(folder / name).parent, folder]):
        files = {own: (place / own).read_bytes() for own in storage.listed_files(place)}
        files.pop("manifest.json", None)
        (place / "manifest.json").write_bytes(storage.with_manifest(files)["manifest.json"])


def other_sex(content):
    run = json.loads(content)
    run["study"]["where"]["sex"] = ["M"]
    return json.dumps(run).encode()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("analyses/01-sex-f/estimates.csv", lambda text: text.replace(b",0.", b",1.", 1)),
        (
            "analyses/01-sex-f/context.json",
            lambda text: text.replace(b'"regions": 1', b'"regions": 2'),
        ),
        ("analyses/01-sex-f/run.json", other_sex),
        ("context.json", lambda text: text.replace(b'"level": "F"', b'"level": "M"')),
    ],
)
@pytest.mark.xdist_group("plan")
def test_verify_covers_every_analysis(finished, tmp_path, capsys, name, change):
    copy = shutil.copytree(finished.root / "out", tmp_path / "out")
    assert cli("verify", copy) == 0
    assert "further analyses in analyses/, 9 in all" in capsys.readouterr().out
    forge(copy, name, change)
    assert cli("verify", copy) == 1
    assert f"{name} is not what follows from the signed result" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.xdist_group("plan")
def test_the_approval_lists_every_analysis_and_what_they_show_together(finished, capsys):
    assert finished.approve("B") == 0
    shown = " ".join(capsys.readouterr().out.split())
    women = FRAME.query("site == 'B' and sex == 'F'")
    assert f"sex = F source {len(women)} {(women.event & (women.time <= 60)).sum()} " in shown
    for words in (
        "B target 260",
        "With every region as a target, each site's own estimates are public",
        "What would also leave for 'B' and any like it, as its target",
        "the target names the categories",
    ):
        assert words in shown


def few_women_at(site):
    women = FRAME.index[(FRAME.site == site) & (FRAME.sex == "F")]
    return FRAME.drop(women[30:])


def result_of(folders, **options):
    run = folders.run(SITES, **options)
    return coordinator_result(conduct(run, None, print)), run


@pytest.mark.slow
def test_a_source_below_its_limits_adds_nothing_and_no_exact_count_is_left(tmp_path, capsys):
    frame = few_women_at("D")
    (folders := consortium(tmp_path, frame)).agree(SITES, **SEXES)
    assert "sex = F: min_rows is 50; there are 30" in capsys.readouterr().out
    result, _ = result_of(folders)
    women = result.analyses["sex = F"]
    assert_same(women, fit(frame.query("sex == 'F' and site != 'D'"), **KEYS))
    assert "overall" not in women.counts
    assert_same(
        result.analyses["sex = M"], fit(frame.query("sex == 'M'"), **KEYS, methods="overall")
    )
    assert folders.lines("D") == folders.lines("C")
    assert [found.blocked for found in result.context.analyses] == ["own", None]


@pytest.mark.slow
def test_a_source_may_block_the_whole_sum_of_an_analysis_that_it_keeps_out_of(
    tmp_path, monkeypatch
):
    frame, totals = few_women_at("D"), []
    (folders := consortium(tmp_path, frame, block_when_withheld=True)).agree(SITES, **SEXES)
    fuse = AnalysisPlan.fuse
    monkeypatch.setattr(AnalysisPlan, "fuse", lambda *a: totals.append(a[2]) or fuse(*a))
    result, run = result_of(folders)
    women, slots = result.analyses["sex = F"], plan_of(result.run, run.fusion).slots
    assert np.median(np.abs(totals[0][slots["sex = F"]])) > 1e12
    assert np.abs(totals[0][slots["sex = M"]]).max() < 1e6
    alone = fit(frame.query("sex == 'F' and site == 'A'"), **KEYS)
    assert_same(women, alone)
    (own,) = folders.site("B").path.glob("pending/*.json")
    weights = np.array(json.loads(own.read_text())["weights"])
    weighed = plan_of(result.run, run.fusion).weight_slots
    assert [weights[weighed[name]].any() for name in weighed] == [True, False, True]


@pytest.mark.parametrize("lack", ["another spelling", "short follow-up"])
@pytest.mark.parametrize(("blocks", "part"), [(False, "own"), (True, "all")])
def test_a_source_that_is_partly_or_wholly_absent_from_a_subgroup_blocks_it(lack, blocks, part):
    frame, women = FRAME.copy(), (FRAME.site == "D") & (FRAME.sex == "F")
    if lack == "another spelling":
        frame.loc[women, "sex"] = "Female"
    else:
        frame.loc[women & (frame.time > 45), ["time", "event"]] = 45, 0
    asked = study(covariates=[], **SEXES)
    target, *_, source = map(SiteAnalyses, read_federation(frame, asked))
    plan = AnalysisPlan.of(asked, SITES, (), target.categories(asked))
    briefings = {name: summarise_target(target.models(a))[1] for name, a in plan.running.items()}
    guards = Guards(10, (), "all" if blocks else "own")
    assert Contribution.of(source, plan, briefings, guards).blocked == {"sex = F": part}


def test_the_first_screen_names_each_analysis_and_says_that_a_skip_hides_nothing(tmp_path, capsys):
    frame = FRAME.assign(event=FRAME.event.mask((FRAME.site == "D") & (FRAME.arm == 1), 0))
    (folders := consortium(tmp_path, frame)).invite(SITES, targets="all", subgroups={"sex": []})
    words = ("--fingerprint", folders.agreement().fingerprint)
    assert cli("site", "approve", tmp_path / "D", tmp_path / "hub/invitation.toml", *words) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "They are: sex = F; sex = M; B as the target; C as the target; D as the target." in shown
    assert "This site would skip: D (min_events is 5" in shown
    assert "would skip being a target, but that does not hide it" in shown


@pytest.mark.slow
def test_a_target_skips_by_its_policy_and_one_that_is_left_out_is_listed(tmp_path):
    folders = consortium(tmp_path, few_women_at("A"))
    for name in SITES:
        folders.set_policy(name, min_sources=2)
    folders.agree(SITES, subgroups={"sex": []}, targets="all")
    result, _ = result_of(folders, without="D")
    assert list(result.analyses) == ["sex = M", "B", "C"]
    assert "`min_rows`" in result.skipped["sex = F"]
    assert "left out" in result.skipped["D"]
    assert_same(
        result.analyses["B"], fit(few_women_at("A").query("site != 'D'"), **KEYS | {"target": "B"})
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"categories": {"sex": ("F",)}},
        {"categories": {"sex": ("F", "M"), "pp": ("Y",)}},
        {"skipped": {"": "data"}},
        {"skipped": {"B": "data"}},
    ],
)
def test_a_source_refuses_a_reply_that_does_not_match_the_targets_analyses(tmp_path, change):
    folders = consortium(tmp_path)
    agreement, sites = folders.agree(SITES, **SEXES), folders.participants(SITES)
    request = advance(agreement, sites, "contribute").requests["B"]
    signed = Envelope.from_bytes(request).open(messages.Contribute).prepared["A"]
    signed = rewritten(signed, messages.TargetPrepared, folders.site("A").identity, **change)
    changed = rewritten(request, messages.Contribute, prepared={"A": signed})
    assert refusal(sites["B"].handle(changed)) == "malformed"
    assert folders.lines("B") == ["approval", "key", "malformed"]
