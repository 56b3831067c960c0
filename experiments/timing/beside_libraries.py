"""Why the product has fits of its own: the same work on scikit-survival and scikit-learn."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from experiments import designs
from experiments.timing import meter, workloads
from experiments.timing.versions import ROOT, Version
from site_app.estimation.site_models import SiteModels
from site_app.models.cox import fit_cox
from site_app.models.propensity import fit_logistic
from site_app.reading import read_federation
from study_protocol.base.records import Array
from study_protocol.plan.study import Study


def _plain(path: Path, study: Study) -> tuple[meter.Figures, dict[str, Array]]:
    from experiments.timing import plain

    with threadpool_limits(1):
        started = meter.cpu_seconds()
        curves = plain.analyse(read_federation(path, study), study)
        return {"cpu_s": meter.cpu_seconds() - started, "peak_mb": meter.peak_mb()}, curves


def _largest_gap(ours: pd.DataFrame, theirs: dict[str, Array]) -> float:
    """Return the largest gap between the two implementations' curves, in standard errors."""
    gaps = []
    for method, arms in theirs.items():
        for estimand, curve in zip(("survival_control", "survival_treated"), arms, strict=True):
            own = ours[(ours.method == method) & (ours.estimand == estimand)]
            gaps.append((own.estimate - curve[:-1]) / own.se)
    return float(np.abs(gaps).max())


def whole_analysis(folder: Path, *, quick: bool) -> Iterator[dict[str, Any]]:
    """Measure `fit` and the plain implementation on flchain, each once and in a new process."""
    work = (
        workloads.simulated(600, 2, horizon=90, methods=["ccod"]) if quick else workloads.flchain()
    )
    path, today = work.write(folder), Version(ROOT, folder / "today")
    ours = today.fit(path, work.keys)
    yield {"code": "veilsurv", "cpu_s": ours["cpu_s"], "peak_mb": ours["peak_mb"]}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        figures, curves = pool.submit(_plain, path, work.study).result()
    gap = _largest_gap(pd.read_csv(today.folder / "estimates.csv"), curves)
    yield {"code": "plain", **figures, "largest_gap_se": gap}


def single_fits(folder: Path, *, quick: bool) -> Iterator[dict[str, Any]]:
    """Time one fit to 500 rows by our code and by the libraries."""
    from sklearn.linear_model import LogisticRegression
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    site = SiteModels(designs.Site(500).draw(np.random.default_rng(0)), designs.study())
    x, outcome, arm = site.x, site.follow_up, site.cohort.arm
    y, design = Surv.from_arrays(outcome.happened, outcome.last + 1.0), np.insert(x, 0, 1, axis=1)
    fits: dict[tuple[str, str], Callable[[], object]] = {
        ("Cox", "veilsurv"): lambda: fit_cox(x, outcome),
        ("Cox", "scikit-survival"): lambda: CoxPHSurvivalAnalysis(alpha=1).fit(x, y),
        ("logistic", "veilsurv"): lambda: fit_logistic(design.T, arm, np.ones((1, len(arm)))),
        ("logistic", "scikit-learn"): lambda: LogisticRegression().fit(x, arm),
    }
    for (model, code), fit in fits.items():
        seconds = meter.cpu_seconds_of(fit, 1 if quick else 21)
        yield {"model": model, "code": code, "cpu_ms": 1000 * seconds}
