import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from experiments import bias_sweep, designs, interaction, simulation
from experiments.privacy import membership, views
from experiments.scoring import score
from experiments.shapes import SHAPES
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.study import METHODS
from tests.helpers import PATIENCE, ROOT


def quick(name, folder, *options):
    words = [sys.executable, "-m", f"experiments.{name}", "--quick", "--jobs", "1", *options]
    words += ["--work", folder / "work", "--out", folder]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_the_design_has_the_papers_true_values():
    target = designs.Site(300)
    curves = designs.true_curves(target, (30, 60, 90), 60)
    np.testing.assert_allclose(
        curves[:, :3], [[0.765, 0.596, 0.480], [0.859, 0.711, 0.581]], atol=1e-3
    )
    np.testing.assert_allclose(60 * curves[:, 3], [46.64, 51.51], atol=0.3)


def test_scores_and_their_errors_on_estimators_of_known_quality():
    study, rng = (
        designs.study(times=[60], estimands=["survival_difference"]),
        np.random.default_rng(0),
    )
    estimates = rng.normal(0, [1, 0.5], (4000, 2))
    half = norm.ppf(0.975) * np.array([1, 0.5])
    results = np.stack([estimates, estimates - half, estimates + half, 0 * estimates], axis=2)
    row = score(results[..., None], np.zeros(1), study, ["target", "better"]).iloc[-1]
    assert row.relative_rmse == pytest.approx(0.5, abs=3 * row.relative_rmse_mcse)
    assert row.relative_rmse_mcse == pytest.approx(0.5 / np.sqrt(4000), rel=0.1)
    assert row.coverage_mcse == pytest.approx(np.sqrt(0.95 * 0.05 / 4000), rel=0.1)
    assert row.relative_width == pytest.approx(0.5)


@pytest.mark.slow
def test_an_interrupted_simulation_resumes_to_the_same_tables_on_fewer_cores(tmp_path):
    quick("simulation", tmp_path, "--jobs", "2")
    first = (tmp_path / "simulation.csv").read_text()
    next((tmp_path / "work/simulation").iterdir()).unlink()
    total = 2 * len(simulation.settings(quick=True))
    assert f"{total - 2} of {total} replicates already done" in quick("simulation", tmp_path)
    assert (tmp_path / "simulation.csv").read_text() == first
    assert pd.read_csv(tmp_path / "simulation.csv").method.nunique() == 10
    table = pd.read_csv(tmp_path / "simulation_shrunk.csv")
    assert (set(table.method), set(table.time)) == ({"target", "fed", "shrunk"}, {90})


@pytest.mark.slow
def test_the_bias_sweep_covers_every_setting(tmp_path):
    quick("bias_sweep", tmp_path)
    table = pd.read_csv(tmp_path / "bias_sweep_worst.csv").dropna()
    assert list(table.setting) == ["target-only", *bias_sweep.variants(0)]


@pytest.mark.slow
def test_incidence_is_covered_unless_every_model_is_wrong(tmp_path):
    quick("competing", tmp_path, "--replicates", "10")
    coverage = pd.read_csv(tmp_path / "competing.csv").groupby("wrong").coverage.mean()
    assert coverage["all"] < 0.5 < coverage.drop("all").min()


@pytest.mark.slow
def test_coverage_is_measured_for_every_estimand_method_and_shape(tmp_path):
    quick("coverage", tmp_path)
    table = pd.read_csv(tmp_path / "coverage_by_claim.csv").dropna(subset="coverage")
    assert set(table["shape"]) == set(SHAPES)
    assert set(table.estimand) == set(CATALOGUE)
    assert set(table.method) == {*METHODS, "bounded"}
    kinds = {"interval", "band", "retained", "interaction", "tipping", "dropout", "p-value"}
    assert set(table.kind) == kinds
    assert table.coverage[table.promised].mean() > 0.9
    columns = set(pd.read_csv(tmp_path / "coverage.csv").dropna().column)
    assert columns >= {"`others`", "`shrunk`", "Interaction", "Adjusted ratio", "Dropouts"}
    assert all(f"\n| {name} |" in (tmp_path / "coverage.md").read_text("utf-8") for name in SHAPES)


@pytest.mark.slow
def test_the_hazard_ratios_tests_and_dropouts_are_measured_on_their_own(tmp_path):
    quick("hazard_ratios", tmp_path, "--replicates", "2")
    table = pd.read_csv(tmp_path / "hazard_ratios.csv").dropna(subset="value")
    assert table.groupby("measure").value.mean().filter(like="Coverage").min() > 0.8
    assert table.groupby("measure").value.mean().filter(like="Rejected").max() < 0.3
    assert table.measure.nunique() == 8
    quick("dropouts", tmp_path, "--replicates", "2")
    table = pd.read_csv(tmp_path / "dropouts.csv")
    covered = {n for n, entry in CATALOGUE.items() if entry.is_contrast and entry.is_smooth}
    assert set(table.estimand) == covered
    assert table.coverage.mean() > 0.8


@pytest.mark.slow
def test_the_interaction_tests_level_is_measured_for_every_trial_and_design(tmp_path):
    quick("interaction", tmp_path, "--replicates", "6")
    table = pd.read_csv(tmp_path / "interaction_by_claim.csv")
    assert len(table.groupby(["trial", "design"])) == len(interaction.TRIALS) * 4
    assert set(table.method) == set(interaction.METHODS)
    assert 0.005 < table.rejected.mean() < 0.1


@pytest.mark.slow
def test_the_benchmarks_two_implementations_agree(tmp_path):
    quick("benchmark", tmp_path)
    assert pd.read_csv(tmp_path / "benchmark.csv").largest_gap_se.max() < 0.5
    assert pd.read_csv(tmp_path / "benchmark_encryption.csv").site_mb.max() < 2


@pytest.mark.slow
def test_event_days_are_found_in_plain_daily_summaries(tmp_path):
    quick("privacy.event_days", tmp_path)
    table = pd.read_csv(tmp_path / "privacy_event_days.csv").set_index(["times", "design"])
    assert table.loc[("daily", "plain summaries"), ["days_found", "source_named"]].min() > 0.95


@pytest.mark.slow
def test_the_sums_behind_shrunk_give_away_every_one_of_a_few_sources(tmp_path):
    quick("privacy.shrinkage", tmp_path)
    table = pd.read_csv(tmp_path / "privacy_shrinkage.csv")
    assert (table.solved[table.sources <= 4] == 1).all()


@pytest.mark.slow
def test_an_area_dates_a_lone_event_and_its_variance_a_second(tmp_path):
    quick("privacy.areas", tmp_path, "--replicates", "4")
    table = pd.read_csv(tmp_path / "privacy_areas.csv").set_index(["events", "case"])
    assert (table.dated[1].min(), table.dated[2, "complete follow-up"]) == (1, 1)
    assert table.curve_alone.mean() < 0.4


@pytest.mark.slow
def test_one_sources_sum_is_solved(tmp_path):
    quick("privacy.subgroups", tmp_path)
    table = pd.read_csv(tmp_path / "privacy_subgroups.csv")
    assert table[table.guard == "no guard"].exact.tolist() == [1, 1]
    assert len(table) == 6
    quick("privacy.solve_sums", tmp_path)
    table = pd.read_csv(tmp_path / "privacy_solve_sums.csv").set_index(["sources", "observer"])
    exact = table[table.case == "all agree"].one_exact
    assert (exact[1, "coordinator or target"], exact[2, "a source"]) == (1, 1)
    assert exact[1, "coordinator, with DP"] < 1


@pytest.mark.slow
def test_a_probing_target_finds_people_only_without_the_guards(tmp_path):
    quick("privacy.probe", tmp_path, "--replicates", "4")
    attacks = pd.read_csv(tmp_path / "privacy_probe.csv").iloc[1:]
    assert attacks["guards on"].mean() < 0.25 < attacks["guards off"].mean()


@pytest.mark.slow
def test_a_lone_persons_outcome_shows_only_without_min_cell(tmp_path):
    quick("privacy.briefing", tmp_path, "--replicates", "12")
    without, default = pd.read_csv(tmp_path / "privacy_briefing.csv").outcome_auc_group_of_1
    assert (without > 0.95, default) == (True, 0.5)


@pytest.mark.slow
def test_the_cost_of_protection_is_measured(tmp_path):
    quick("privacy.cost", tmp_path)
    errors = pd.read_csv(tmp_path / "privacy_encryption.csv").set_index("design").largest_error
    assert errors["veilsurv"] < 1e-11 < errors["shared key"] < 1e-6


@pytest.mark.slow
def test_membership_shows_without_noise_and_stays_within_epsilons_bound_with_it(tmp_path):
    quick("privacy.membership", tmp_path)
    assert len(pd.read_csv(tmp_path / "privacy_membership.csv")) == 2
    assert pd.read_csv(tmp_path / "privacy_membership_partial.csv").auc.between(0, 1).all()
    scores = np.array(
        [membership.replicate((1, True), np.random.default_rng(i)) for i in range(150)]
    )
    # Without noise, knowing every other row is enough as soon as the two worlds' views differ.
    from_all_rows = membership.partial_views(4, np.random.default_rng(0))[0]
    assert (np.ptp(from_all_rows, axis=2).max(axis=-1) > 1e-6).all()
    # At a threshold of 10% false positives, so that 150 replicates say something.
    inside, outside = scores.T
    assert (inside > np.quantile(outside, 0.9)).mean() < 1 - np.exp(-views.EPSILON) * 0.9
    # The Gaussian mechanism's own limit is an AUC of 0.68; the margin is five standard errors.
    assert membership.measure(scores)["auc"] < 0.68 + 0.16


@pytest.mark.slow
def test_a_whole_plan_is_timed_beside_its_analyses(tmp_path):
    quick("whole_plan", tmp_path)
    (row,) = pd.read_csv(tmp_path / "whole_plan.csv").itertuples()
    assert (row.way, row.analyses) == ("by_fit", 2)
    assert row.ratio == pytest.approx(row.together / row.apart, rel=0.01)
