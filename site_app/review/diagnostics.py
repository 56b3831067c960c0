"""Checks of one site's models. They are computed at the site and never sent."""

from typing import Literal

import numpy as np
from pydantic import Field

from site_app.cohort import ARMS, Cohort
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import align
from site_app.models.cox import fit_cox
from site_app.models.density_ratio import CAP, effective_size
from site_app.models.encoding import standardise
from site_app.models.ensemble import FLOOR
from site_app.models.follow_up import FollowUp
from study_protocol.base.records import Array, Record
from study_protocol.inference.summaries import Briefing
from study_protocol.plan.study import PROPENSITIES

BINS = 40
_MOST_COLUMNS_FOR_INTERACTIONS = 12


class ArmDescription(Record):
    rows: int
    events: int  # by the horizon
    median_follow_up: float
    longest_follow_up: float
    covariates: dict[str, str]  # mean (SD), or a category's count (%)


class SiteDiagnostics(Record):
    """Balances are standardised mean differences by column. A histogram has `BINS` equal bins
    over [0, 1], or over [0, `CAP`] for the density ratio."""

    site: str
    role: Literal["target", "source"]
    arms: tuple[ArmDescription, ArmDescription]
    # "unweighted", then by propensity model
    arm_balance: dict[str, dict[str, float]] = Field(default_factory=dict)
    # by model, then by arm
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
    floored_censoring: int = 0
    capped_ratio: int = 0
    expected_events: float = 0  # by the horizon, under the target's shared model
    e_value: float | None = None  # of this site's own weighted Kaplan-Meier risk ratio
    findings: tuple[str, ...] = ()


def e_value(risk_ratio: float) -> float:
    """VanderWeele and Ding's E-value: RR + sqrt(RR (RR - 1)), with RR turned to be at least 1."""
    ratio = max(risk_ratio, 1 / risk_ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def describe_arm(cohort: Cohort, arm: int, horizon: float) -> ArmDescription:
    rows, described = cohort.take(cohort.arm == arm), {}
    for covariate in rows.covariates:
        seen = covariate.values[~np.isnan(covariate.values)]
        if covariate.labels is None and len(seen) > 1:
            described[covariate.name] = f"{seen.mean():.4g} ({seen.std(ddof=1):.3g})"
        for index, label in enumerate(covariate.labels or ()):
            share = (seen == index).sum() / max(len(seen), 1)
            described[f"{covariate.name} = {label}"] = f"{(seen == index).sum()} ({share:.1%})"
    return ArmDescription(
        rows=len(rows),
        events=int((rows.event & (rows.time <= horizon)).sum()),
        median_follow_up=float(np.median(rows.time)) if len(rows) else 0,
        longest_follow_up=rows.time.max(initial=0),
        covariates=described,
    )


def _histogram(values: Array, top: float = 1.0) -> list[int]:
    return np.histogram(np.clip(values, 0, top), BINS, (0, top))[0].tolist()


def describe_site(site: SiteModels, *, is_target: bool) -> SiteDiagnostics:
    """The part that needs no model."""
    cohort = site.all_rows
    control, treated = (describe_arm(cohort, arm, site.study.horizon) for arm in (0, 1))
    return SiteDiagnostics(
        site=cohort.name, role="target" if is_target else "source", arms=(control, treated)
    )


def diagnose(site: SiteModels, briefing: Briefing, *, is_target: bool) -> SiteDiagnostics:
    """Everything but the `findings`, which `site_app.review.findings` words."""
    found = describe_site(site, is_target=is_target)
    if not site.arms:
        return found
    parts = _survival(site, briefing, is_target) | _associations(site)
    if len(site.arms) == 2:
        parts |= _arm_comparison(site)
    return found.model_copy(update=parts)


def _arm_comparison(site: SiteModels) -> dict[str, object]:
    columns, treated = dict(zip(site.encoding.columns, site.x.T, strict=True)), site.cohort.arm == 1
    covariates = {covariate.name: covariate for covariate in site.cohort.covariates}
    for code in site.encoding.codes:  # the reference categories, which have no column in x
        if code.levels and len(code.levels) > 1:
            first = covariates[code.name].positions(code.levels) == 0
            columns[f"{code.name} = {code.levels[0]}"] = first
    names = sorted(columns)
    x = np.array([columns[name] for name in names], dtype=float).reshape(len(names), len(treated)).T
    spread = np.sqrt((x[treated].var(axis=0) + x[~treated].var(axis=0)) / 2)
    spread = np.where(spread > 1e-8, spread, standardise(x)[1])

    def balance(weights: Array) -> dict[str, float]:
        one, other = (weights[arm] @ x[arm] / weights[arm].sum() for arm in (treated, ~treated))
        return dict(zip(names, ((one - other) / spread).tolist(), strict=True))

    used = site.study.propensity if isinstance(site.study.propensity, str) else "known"
    models = {used: site.propensity}
    for name in PROPENSITIES:
        affordable = name != "interactions" or site.x.shape[1] <= _MOST_COLUMNS_FOR_INTERACTIONS
        if name != used and affordable and 0 < x.size < 1e6:
            models[name] = site.probability_of(treated, name)
    balances = {"unweighted": balance(np.ones(len(x)))}
    for name, model in models.items():
        balances[name] = balance(1 / np.maximum(site.own_arm_chance(model), FLOOR))
    risks = [
        1 - site.outcome.take(arm).kaplan_meier(site.arm_weight[arm])[-1]
        for arm in (~treated, treated)
    ]
    return {
        "arm_balance": balances,
        "propensity": {
            name: (_histogram(model.probability[~treated]), _histogram(model.probability[treated]))
            for name, model in models.items()
        },
        "floored_propensity": int((site.own_arm_chance(site.propensity) < FLOOR).sum()),
        "e_value": e_value(risks[1] / risks[0]) if min(risks) > 1e-12 else None,
    }


def _survival(site: SiteModels, briefing: Briefing, is_target: bool) -> dict[str, object]:
    """Predictions at the horizon: by the target's own ensemble, or at a source by S~."""
    alignment, rows = align(site, briefing), len(site.cohort)
    survival, censoring, floored, expected = np.empty(rows), np.empty(rows), 0, 0.0
    for block in site.blocks():
        curves, last = site.censoring_survival(block), site.outcome.last[block.rows]
        censoring[block.rows] = curves[:, -2]
        floored += int(((last > 0) & (curves[np.arange(len(last)), last - 1] < FLOOR)).sum())
        shared, basis = alignment.shared[block.arm], alignment.basis[block.rows]
        expected += float(shared.risk(basis) @ shared.hazard[0, last])
        if is_target:
            model = site.event_models[block.arm]
            predicted = model.survival(block.fold, site.x[block.rows], slice(-1, None))
        else:
            predicted = shared.survival(basis, slice(-1, None))
        survival[block.rows] = predicted[:, 0]
    ensembles = {"censoring": site.censoring_models} | (
        {"event": site.event_models} if is_target else {}
    )
    weights = {
        f"{kind}, {ARMS[arm]}": dict(zip(model.names, model.weights.tolist(), strict=True))
        for kind, by_arm in ensembles.items()
        for arm, model in by_arm.items()
    }
    weights["propensity"] = {name: float(w) for name, w in site.propensity.weights.items()}
    histograms = {"survival": _histogram(survival), "censoring": _histogram(censoring)}
    parts: dict[str, object] = {
        "histograms": histograms,
        "ensemble_weights": weights,
        "floored_censoring": floored,
        "expected_events": expected,
        "effective_size": float(rows),
    }
    if is_target:
        return parts
    omega, columns = alignment.ratio.weights, briefing.encoding.columns
    histograms["density ratio"] = _histogram(omega, CAP)
    offset = briefing.offset(alignment.basis)
    gaps = {"unweighted": offset.mean(axis=0), "weighted": omega @ offset / rows}
    return parts | {
        "target_balance": {k: dict(zip(columns, v.tolist(), strict=True)) for k, v in gaps.items()},
        "effective_size": effective_size(omega),
        "unmatched_rows": int((~alignment.usable).sum()),
        "capped_ratio": alignment.ratio.capped,
    }


def _associations(site: SiteModels) -> dict[str, object]:
    """How strongly the measured covariates predict each process: a yardstick for the E-value."""
    spread = standardise(site.x)[1]

    def per_sd(outcome: FollowUp) -> dict[str, float]:
        rows = outcome.last >= 0
        if not outcome.happened.any():
            return {}
        fit = fit_cox(site.x[rows], outcome.take(rows), strata=site.cohort.arm[rows])
        ratios = np.exp(fit.coefficients * spread).tolist()
        return dict(zip(site.encoding.columns, ratios, strict=True))

    ratios = {"event": per_sd(site.outcome), "censoring": per_sd(site.outcome.censoring())}
    return {"hazard_ratios": ratios}
