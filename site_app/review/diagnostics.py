"""Checks of one site's models. They are computed at the site and never sent."""

from typing import Literal

import numpy as np
from pydantic import Field

from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import align
from site_app.models.cox import fit_cox
from site_app.models.density_ratio import CAP, effective_size
from site_app.models.encoding import standardise
from site_app.models.ensemble import FLOOR
from site_app.models.follow_up import FollowUp
from site_app.review.description import ArmDescription, describe_arm, spelled, steps
from site_app.review.imbalance import Imbalance, imbalances
from study_protocol.base.records import Array, Record
from study_protocol.inference.briefing import Briefing
from study_protocol.plan.keys import PROPENSITIES

BINS = 40
_MOST_COLUMNS_FOR_INTERACTIONS = 12


class SiteDiagnostics(Record):
    """What one site's own checks of its data and models found.

    Balances are standardised mean differences by column. A histogram has `BINS` equal bins over [0,
    1], or over [0, `CAP`] for the density ratio.
    """

    site: str
    role: Literal["target", "source"]
    arms: tuple[ArmDescription, ...]  # the control first
    # "unweighted", then by propensity model; of the treated arm that is farthest from the control
    arm_balance: dict[str, dict[str, float]] = Field(default_factory=dict)
    imbalance: tuple[Imbalance, ...] = ()  # for each treated arm, if there is a hazard ratio
    # P(a treated arm | X): by model, then for the control and the treated rows
    propensity: dict[str, tuple[list[int], list[int]]] = Field(default_factory=dict)
    # "unweighted" and "weighted"
    target_balance: dict[str, dict[str, float]] = Field(default_factory=dict)
    # "survival", "censoring" and "density ratio"
    histograms: dict[str, list[int]] = Field(default_factory=dict)
    ensemble_weights: dict[str, dict[str, float]] = Field(default_factory=dict)
    # per SD, for "event" and "censoring"
    hazard_ratios: dict[str, dict[str, float]] = Field(default_factory=dict)
    effective_size: float = 0
    unmatched_rows: int = 0
    floored_propensity: int = 0
    floored_censoring: int = 0  # rows whose censoring survival was raised to its floor
    vanishing_censoring: int = 0  # those among them for which it was below `FLOOR`
    capped_ratio: int = 0
    expected_events: float = 0  # by the horizon, under the target's shared model
    e_value: float | None = None  # of this site's own weighted Kaplan-Meier risk ratio
    findings: tuple[str, ...] = ()


def e_value(risk_ratio: float) -> float:
    """Return vanderWeele and Ding's E-value: RR + sqrt(RR (RR - 1)), with RR turned to be at least
    1.
    """
    ratio = max(risk_ratio, 1 / risk_ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def _histogram(values: Array, top: float = 1.0) -> list[int]:
    return np.histogram(np.clip(values, 0, top), BINS, (0, top))[0].tolist()


def describe_site(site: SiteModels, *, is_target: bool) -> SiteDiagnostics:
    """Return the part of a site's diagnostics that needs no model."""
    cohort = site.all_rows
    arms = tuple(
        describe_arm(cohort, arm, site.study.horizon).model_copy(
            update={"steps": steps(cohort, arm, site.grid)}
        )
        for arm in site.every_arm
    )
    return SiteDiagnostics(site=cohort.name, role="target" if is_target else "source", arms=arms)


def diagnose(
    site: SiteModels, briefing: Briefing, *, is_target: bool, floor: float
) -> SiteDiagnostics:
    """Compute a site's diagnostics, except the `findings`, which `review.findings` words."""
    found = describe_site(site, is_target=is_target)
    if not site.arms:
        return found
    parts = _associations(site) | _survival(site, briefing, is_target, floor)
    if len(site.arms) > 1 and site.arms[0] == 0:
        parts |= _arm_comparison(site)
        if any(entry.reads("hazard") for entry in site.study.entries):
            parts["imbalance"] = imbalances(site)
    return found.model_copy(update=parts)


def _arm_comparison(site: SiteModels) -> dict[str, object]:
    columns, treated = dict(zip(site.encoding.columns, site.x.T, strict=True)), site.cohort.arm > 0
    covariates = {covariate.name: covariate for covariate in site.cohort.covariates}
    for code in site.encoding.codes:  # the reference categories, which have no column in x
        if code.levels and len(code.levels) > 1:
            first = covariates[code.name].positions(code.levels) == 0
            columns[f"{code.name} = {code.levels[0]}"] = first
    names = sorted(columns)
    x = np.array([columns[name] for name in names], dtype=float).reshape(len(names), len(treated)).T
    spread = np.sqrt((x[treated].var(axis=0) + x[~treated].var(axis=0)) / 2)
    spread = np.where(spread > 1e-8, spread, standardise(x)[1])

    arms = [site.cohort.arm == arm for arm in site.arms]

    def balance(weights: Array) -> dict[str, float]:
        control, *others = (weights[rows] @ x[rows] / weights[rows].sum() for rows in arms)
        gaps = (np.array(others) - control) / spread
        farthest = gaps[np.abs(gaps).argmax(axis=0), range(len(names))]
        return dict(zip(spelled(site.cohort, names), farthest.tolist(), strict=True))

    used = site.study.propensity if isinstance(site.study.propensity, str) else "known"
    models = {used: site.propensity}
    for name in PROPENSITIES:
        affordable = name != "interactions" or site.x.shape[1] <= _MOST_COLUMNS_FOR_INTERACTIONS
        if name != used and affordable and 0 < x.size < 1e6:
            models[name] = site.probability_of(site.cohort.arm, len(site.every_arm), name)
    balances = {"unweighted": balance(np.ones(len(x)))}
    for name, model in models.items():
        balances[name] = balance(1 / np.maximum(model.of(site.cohort.arm), FLOOR))
    risks = [1 - site.follow_up.take(rows).kaplan_meier(site.arm_weight[rows])[-1] for rows in arms]
    plain = len(site.every_arm) == 2 and not site.study.competing_values and min(risks) > 1e-12
    return {
        "arm_balance": balances,
        "propensity": {
            name: tuple(_histogram(1 - model.probability[rows, 0]) for rows in (~treated, treated))
            for name, model in models.items()
        },
        "floored_propensity": int((models[used].of(site.cohort.arm) < FLOOR).sum()),
        "e_value": e_value(risks[1] / risks[0]) if plain else None,
    }


def _survival(
    site: SiteModels, briefing: Briefing, is_target: bool, floor: float
) -> dict[str, object]:
    """Summarise the predictions at the horizon, by the target's models or else the shared one."""
    alignment, rows = align(site, briefing, floor), len(site.cohort)
    survival, censoring, floored, expected = np.empty(rows), np.empty(rows), 0, 0.0
    vanishing = 0
    for block in site.blocks():
        last, size = site.follow_up.last[block.rows], site.grid.size
        needed, at = np.unique(np.append(last, size - 1) - 1, return_inverse=True)
        curves = site.censoring_models[block.arm].survival(block.rows, needed)
        censoring[block.rows] = curves[:, at[-1]]
        used = np.where(last > 0, curves[np.arange(len(last)), at[:-1]], 1)
        floored += int((used < site.censoring_floors[block.arm][last - 1]).sum())
        vanishing += int((used < FLOOR).sum())
    for block in site.blocks(1):
        shared, basis = alignment.shared.cox[block.arm], alignment.basis[block.rows]
        last = site.follow_up.last[block.rows]
        expected += float(shared[0].risk(basis) @ shared[0].hazard[0, last])
        if is_target:
            causes = [m.survival(block.rows, slice(-1, None)) for m in site.event_models[block.arm]]
        else:
            causes = [model.survival(basis, slice(-1, None)) for model in shared]
        survival[block.rows] = np.prod(causes, axis=0)[:, 0]
    ensembles = {("censoring", arm): model for arm, model in site.censoring_models.items()}
    for arm, by_cause in site.event_models.items() if is_target else ():
        ensembles |= {
            (kind, arm): m for kind, m in zip(("event", "competing"), by_cause, strict=False)
        }
    weights = {
        f"{kind}, {site.layout.arms[arm]}": dict(
            zip(model.names, model.weights.tolist(), strict=True)
        )
        for (kind, arm), model in ensembles.items()
    }
    weights["propensity"] = {name: float(w) for name, w in site.propensity.weights.items()}
    histograms = {"survival": _histogram(survival), "censoring": _histogram(censoring)}
    parts: dict[str, object] = {
        "histograms": histograms,
        "ensemble_weights": weights,
        "floored_censoring": floored,
        "vanishing_censoring": vanishing,
        "expected_events": expected,
        "effective_size": float(rows),
    }
    if is_target:
        return parts
    omega, columns = alignment.ratio.weights, spelled(site.cohort, briefing.encoding.columns)
    histograms["density ratio"] = _histogram(omega, CAP)
    offset = briefing.offset(alignment.basis)
    gaps = {"unweighted": offset.mean(axis=0), "weighted": omega @ offset / max(omega.sum(), 1)}
    return parts | {
        "target_balance": {k: dict(zip(columns, v.tolist(), strict=True)) for k, v in gaps.items()},
        "effective_size": effective_size(omega),
        "unmatched_rows": int((~alignment.usable).sum()),
        "capped_ratio": alignment.ratio.capped,
    }


def _associations(site: SiteModels) -> dict[str, object]:
    """Measure how strongly the covariates predict each process, as a benchmark for the E-value."""
    spread = standardise(site.x)[1]

    def per_sd(follow_up: FollowUp) -> dict[str, float]:
        if not follow_up.happened.any():
            return {}
        fit = fit_cox(site.x, follow_up, strata=site.cohort.arm, rows=follow_up.last >= 0)
        ratios = np.exp(fit.coefficients * spread).tolist()
        return dict(zip(spelled(site.cohort, site.encoding.columns), ratios, strict=True))

    ratios = {
        "event": per_sd(site.follow_up.causes()[0]),
        "censoring": per_sd(site.follow_up.censoring()),
    }
    return {"hazard_ratios": ratios}
