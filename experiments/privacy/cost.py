"""What protection costs: time, bytes and error of encryption, and accuracy against epsilon."""

import numpy as np
import pandas as pd

from experiments import charts, designs
from experiments.encryption import measure_encrypted_sum, measure_shared_key_sum
from experiments.privacy import views
from experiments.runner import parse_options, run
from experiments.scoring import estimate_all, score
from site_app.estimation.site_models import SiteModels
from site_app.estimation.target import summarise_target
from study_protocol.base.records import Array
from study_protocol.inference.terms import source_terms
from study_protocol.plan.study import Study

EPSILONS = (0.5, 1.0, 2.0, 3.0, 5.0, 10.0)
SCENARIOS = ("homogeneous", "covariate shift", "outcome shift")


def replicate(setting: tuple[str, Study], rng: np.random.Generator) -> Array:
    scenario, study = setting
    return estimate_all(designs.federation(scenario), study, [{}], rng)


def encryption_costs(rng: np.random.Generator) -> pd.DataFrame:
    """For four sources' real terms in a default study."""
    study = designs.study(times=())
    target, *sources = designs.draw(designs.federation("homogeneous"), rng)
    _, briefing = summarise_target(SiteModels(target, study))
    exact, noisy = (
        np.array([source_terms(study, d) for d in views.releases(mode, briefing, sources)])
        for mode in (study, views.private(study))
    )
    plain = {"site_cpu_s": 0, "coordinator_cpu_s": 0, "site_mb": exact[0].nbytes / 2e6}
    costs = [plain | {"largest_error": 0}, measure_shared_key_sum(exact)]
    costs += [measure_encrypted_sum(exact), measure_encrypted_sum(noisy)]
    return pd.DataFrame({"design": d, **cost} for d, cost in zip(views.DESIGNS, costs, strict=True))


def main() -> None:
    options = parse_options("privacy.cost", __doc__)
    settings = {
        (scenario, epsilon): (scenario, designs.study(epsilon=epsilon, delta=views.DELTA))
        for scenario in SCENARIOS
        for epsilon in ((views.EPSILON,) if options.quick else EPSILONS)
    }
    study, rows = designs.study(), []
    truth = designs.truth(designs.Site(designs.TARGET_ROWS), study)
    for (scenario, epsilon), results in run(options, replicate, settings).items():
        scores = score(results, truth, study, ["target", "fed"])
        fed = scores[scores.method == "fed"]
        average = fed.iloc[-1]["relative_rmse":"borrowed"]
        worst = {"worst_coverage": fed.coverage.min()}
        rows.append({"scenario": scenario, "epsilon": epsilon, **average, **worst})
    table = pd.DataFrame(rows)
    options.save("privacy_encryption", encryption_costs(np.random.default_rng(options.seed)))
    options.save("privacy_accuracy", table)
    titles = {"relative_rmse": "RMSE / target-only", "coverage": "Coverage"}
    options.save_figure("privacy_accuracy", charts.lines(table, "epsilon", "scenario", titles, "ε"))


if __name__ == "__main__":
    main()
