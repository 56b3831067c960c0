"""What protection costs: time, bytes and error of encryption, and accuracy against epsilon."""

from functools import cache

import numpy as np
import pandas as pd

from experiments import charts, designs
from experiments.bias import biased
from experiments.encryption import measure_encrypted_sum, measure_plain_sum, measure_shared_key_sum
from experiments.privacy import views
from experiments.runner import parse_options, run
from experiments.scoring import score, summarise
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import compare
from study_protocol.base.records import Array
from study_protocol.inference.borrowing import source_terms
from study_protocol.inference.fusion import Fuser
from study_protocol.inference.terms import Sums
from study_protocol.plan.study import Study
from veilsurv.local.pipeline import Pipeline

EPSILONS = (0.5, 1.0, 3.0, 10.0)
SCENARIOS = ("homogeneous", "covariate shift", "outcome shift", "censoring shift")
BIASES = (1.5, 2.0, 2.5, 3.0)  # of every source, in standard errors; at the middle two epsilons
DESIGNS = (views.PLAIN, "shared key", views.SUMMED, views.NOISY)
TARGET = designs.Site(designs.TARGET_ROWS)
Case = tuple[tuple[designs.Site, ...], tuple[float, ...]]  # the sources, and the epsilons to try


@cache
def _study(epsilon: float) -> Study:
    return designs.study(epsilon=epsilon, delta=views.DELTA)


def replicate(cases: tuple[Case, ...], rng: np.random.Generator) -> Array:
    """Draw one target, and return what `score` needs for each case's sources at each epsilon.

    What the target sends depends on neither, so it is computed once. The noise is always new.
    """
    private, found = _study(views.EPSILON), []
    summary, briefing = Pipeline(private, [TARGET.draw(rng, "site 0")]).prepared
    for sites, epsilons in cases:
        sources = [SiteModels(site.draw(rng), private) for site in sites]
        for study in map(_study, epsilons):
            terms = [source_terms(study, compare(s.for_study(study), briefing)) for s in sources]
            fuser = Fuser(study, summary, Sums.read(study, np.sum(terms, axis=0)))
            found.append(
                [[r.estimate, r.lower, r.upper, r.borrowed] for r in (fuser.target, fuser.fed)]
            )
    return np.array(found)


def encryption_costs(rng: np.random.Generator) -> pd.DataFrame:
    """Measure each design of the sum on four sources' real terms in a default study."""
    study, cohorts = designs.study(times=()), designs.draw(designs.federation("homogeneous"), rng)
    exact, noisy = (
        np.array([source_terms(mode, source) for source in Pipeline(mode, cohorts).discrepancies])
        for mode in (study, views.private(study))
    )
    costs = [measure_plain_sum(exact), measure_shared_key_sum(exact)]
    costs += [measure_encrypted_sum(exact), measure_encrypted_sum(noisy)]
    return pd.DataFrame({"design": d, **cost} for d, cost in zip(DESIGNS, costs, strict=True))


def main() -> None:
    """Measure the costs, and save their tables and figure."""
    options = parse_options("privacy.cost", __doc__)
    epsilons = (views.EPSILON,) if options.quick else EPSILONS
    cases: dict[str, Case] = {name: (designs.federation(name)[1:], epsilons) for name in SCENARIOS}
    for bias in () if options.quick else BIASES:
        cases[f"biased by {bias:g} SE"] = (biased(TARGET, 600, bias),) * 4, EPSILONS[1:3]
    (results,) = run(options, replicate, {"all cases": tuple(cases.values())}).values()
    labels = [(name, epsilon) for name, case in cases.items() for epsilon in case[1]]
    study = designs.study()
    scores = {
        label: score(results[:, index], designs.truth(TARGET, study), study, ["target", "fed"])
        for index, label in enumerate(labels)
    }
    stacked = pd.concat(scores, names=["scenario", "epsilon"]).reset_index(level=[0, 1])
    table = summarise(
        stacked[stacked.method == "fed"].drop(columns="method"), ["scenario", "epsilon"]
    )
    options.save("privacy_encryption", encryption_costs(np.random.default_rng(options.seed)))
    options.save("privacy_accuracy", table)
    titles = {"relative_rmse": "RMSE / target-only", "coverage": "Coverage"}
    shown = table[table.scenario.isin(SCENARIOS)]
    options.save_figure("privacy_accuracy", charts.lines(shown, "epsilon", "scenario", titles, "ε"))


if __name__ == "__main__":
    main()
