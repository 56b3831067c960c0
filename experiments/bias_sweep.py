"""Every source biased by 0 to 4 standard errors: the worst case of each setting."""

from itertools import product

import numpy as np
import pandas as pd

from experiments import charts, designs
from experiments.bias import biased
from experiments.runner import parse_options, run
from experiments.scoring import estimate_all, score
from study_protocol.base.records import Array
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.study import INTERVALS

MAX_BORROW = (0.3, 0.5, 0.7, 1.0)
VARIANTS = [{"max_borrow": m, "interval": i} for m, i in product(MAX_BORROW, INTERVALS)]
STUDY = designs.study()


def replicate(sites: tuple[designs.Site, ...], rng: np.random.Generator) -> Array:
    return estimate_all(sites, STUDY, VARIANTS, rng)


def _figures(effect: pd.DataFrame, null: pd.DataFrame) -> dict[str, float]:
    """One method at one bias, from its scores with and without a true treatment effect."""
    average, single = effect.iloc[-1], effect.iloc[:-1]
    least_covered = single.iloc[int(np.argmin(single.coverage))]
    contrasts = null[null.estimand.isin([n for n, e in CATALOGUE.items() if e.is_contrast])]
    most_rejected = contrasts.iloc[int(np.argmin(contrasts.coverage))]
    return {
        **average[["relative_rmse", "coverage", "coverage_mcse", "relative_width"]],
        "worst_rmse": single.relative_rmse.max(),
        "worst_rmse_mcse": single.relative_rmse_mcse.iloc[int(np.argmax(single.relative_rmse))],
        "worst_coverage": least_covered.coverage,
        "worst_coverage_mcse": least_covered.coverage_mcse,
        "worst_type_1": 1 - most_rejected.coverage,
        "worst_type_1_mcse": most_rejected.coverage_mcse,
    }


def main() -> None:
    options = parse_options("bias_sweep", __doc__)
    biases = [0.0, 2.0] if options.quick else [step / 2 for step in range(9)]
    targets = {null: designs.Site(designs.TARGET_ROWS, no_effect=null) for null in (False, True)}
    settings = {
        (bias, null): (target, *[biased(target, 600, bias)] * 4)
        for bias in biases
        for null, target in targets.items()
    }
    results = run(options, replicate, settings)
    variants = [{"max_borrow": 0.0, "interval": "target-only"}, *VARIANTS]
    names = [str(variant) for variant in variants]
    rows = []
    for bias in biases:
        effect, null = (
            score(results[bias, key], designs.truth(target, STUDY), STUDY, names)
            for key, target in targets.items()
        )
        for variant, name in zip(variants, names, strict=True):
            figures = _figures(effect[effect.method == name], null[null.method == name])
            rows.append({**variant, "bias": bias, **figures})
    table = pd.DataFrame(rows)
    worst = table.groupby(["max_borrow", "interval"], as_index=False, sort=False).agg(
        rmse_without_bias=("relative_rmse", "first"),
        width_without_bias=("relative_width", "first"),
        lowest_average_coverage=("coverage", "min"),
        worst_coverage=("worst_coverage", "min"),
        worst_rmse=("worst_rmse", "max"),
        worst_type_1=("worst_type_1", "max"),
    )
    options.save("bias_sweep", table)
    options.save("bias_sweep_worst", worst)
    options.save_figure("bias_sweep", charts.bias_sweep(table))


if __name__ == "__main__":
    main()
