"""Problems in a site's data or models, as plain sentences that say what to do."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from site_app.estimation.site_models import MOST_INFLATION, SiteModels
from site_app.estimation.source import FEWEST_IN_A_CATEGORY, MIN_EFFECTIVE_SIZE, align, counterpart
from site_app.models.density_ratio import CAP
from site_app.models.encoding import in_rare_categories, standardise
from site_app.models.ensemble import FLOOR
from site_app.review import expectations
from site_app.review.description import spelled
from site_app.review.diagnostics import SiteDiagnostics, describe_site, diagnose
from study_protocol.base.errors import counted, is_out_of_memory
from study_protocol.base.limits import FOLDS, MIN_ARM
from study_protocol.base.records import Array
from study_protocol.inference.briefing import Briefing, CovariateCode
from study_protocol.plan.grid import ROUNDING
from study_protocol.plan.populations import codes_in
from study_protocol.plan.study import Study

IMBALANCE = 0.1
FEW_EVENTS = 10
_CONTRADICTED = 0.001  # p-value
_CROWDED = 0.05  # of a site's events at one time, which makes it a visit
_A_HAIR = 0.003  # of the horizon
_OTHER_UNIT = 5  # follow-up off by this factor suggests weeks, months or years against days


def review(
    site: SiteModels, briefing: Briefing, *, is_target: bool, floor: float = MIN_EFFECTIVE_SIZE
) -> SiteDiagnostics:
    """Return the site's diagnostics with their findings.

    `floor` is the one that it answered with.
    """
    try:
        found = diagnose(site, briefing, is_target=is_target, floor=floor)
        sentences = [
            *expectations.findings(site.all_rows, site.study),
            *data_findings(site, is_target=is_target, floor=floor),
            *_imbalance_findings(site.study, found),
            *_model_findings(found),
        ]
        if site.arms and not is_target:
            sentences += _source_findings(site, briefing, found, floor)
    except Exception as error:
        if is_target:
            raise
        # The target shapes the briefing, and must not be able to cost a source its result.
        found = describe_site(site, is_target=False)
        cause = "this machine ran out of memory." if is_out_of_memory(error) else error
        sentences = [f"The diagnostics could not be computed. The cause: {cause}"]
    return found.model_copy(update={"findings": tuple(sentences)})


def allocation_findings(study: Study, site: str, rows: Sequence[int]) -> Iterator[str]:
    """Yield a sentence if the arms' sizes contradict a known `propensity`."""
    if (known := study.known_chances(site)) is None or not sum(rows):
        return
    expected = np.array(known) * sum(rows)
    if chdtrc(len(rows) - 1, ((rows - expected) ** 2 / expected).sum()) < _CONTRADICTED:
        stated, seen = (
            ", ".join(f"{p:.2f}" for p in ps[1:]) for ps in (known, np.divide(rows, sum(rows)))
        )
        yield (
            f"`propensity` says {stated}, but the share of treated rows here is {seen}, which "
            "chance does not explain. A wrong probability widens the intervals and leaves the "
            "estimate to the event model alone. Correct it, or leave the key out."
        )


def data_findings(
    site: SiteModels, *, is_target: bool, floor: float = MIN_EFFECTIVE_SIZE
) -> Iterator[str]:
    """Yield the problems that show before any model is fitted."""
    cohort, study = site.all_rows, site.study
    yield from cohort.notes
    sizes = np.bincount(cohort.arm, minlength=len(site.every_arm)).tolist()
    if min(sizes):
        yield from allocation_findings(study, cohort.name, sizes)
    least = MIN_ARM if is_target else max(MIN_ARM, floor)
    for arm, name in enumerate(site.layout.arms):
        if sizes[arm] < least and study.single_arm_sources and max(sizes) >= least:
            yield f"The {name} arm has {counted(sizes[arm])}, so only the other arms are lent."
            continue
        if sizes[arm] < least:
            yield (
                f"The {name} arm has {counted(sizes[arm])} (column "
                f"{study.treatment!r}), fewer than {least:g}, so this site has zero weight "
                "wherever that arm is needed. "
                "If that is unexpected, check the arm codes; or pool it under `regions`."
            )
            continue
        rows = site.cohort.arm == arm
        events = int(site.follow_up.of_interest[rows].sum())
        if events < (FEW_EVENTS if is_target else 1):
            yield (
                f"The {name} arm has {counted(events, 'event')} by the horizon (column "
                f"{study.event_column!r}). Check the event codes, and read "
                "intervals that rest on so few events as approximate."
            )
        if not site.supported()[arm].all() and not is_target:
            yield (
                f"Follow-up in the {name} arm ends at {site.cohort.time[rows].max():g}, so this "
                "site has zero weight at later times and for RMST. If those times are right, "
                "only a lower `horizon` would use it there."
            )
    if len(cohort) and cohort.time.max() < study.horizon / _OTHER_UNIT:
        yield (
            f"All {len(cohort):,} times (column {study.time_column!r}) are at most "
            f"{cohort.time.max():g}, far below the horizon of {study.horizon:g}. Check that this "
            "site uses the study's unit of time, for example days and not months."
        )
    if site.arms:
        yield from _covariate_findings(site)
    if is_target:
        yield from _just_missed(site)


def _just_missed(site: SiteModels) -> Iterator[str]:
    """Yield a sentence if a visit falls just after a reporting time, as day 183 after
    six months.
    """
    cohort, study = site.all_rows, site.study
    times, counts = np.unique(cohort.time[cohort.ended], return_counts=True)
    crowded = counts >= max(MIN_ARM, _CROWDED * counts.sum())
    for visit, count in zip(times[crowded], counts[crowded], strict=True):
        gaps = (visit - np.array([*study.times, study.horizon])) / study.horizon
        if (missed := (gaps > ROUNDING) & (gaps < _A_HAIR)).any() and not (
            abs(gaps) <= ROUNDING
        ).any():
            time = [*study.times, study.horizon][missed.argmax()]
            yield (
                f"{counted(count, 'event')} at time {visit:.6g} fall just after the reporting time "
                f"{time:g}, and do not count there. If that visit is meant, report at "
                f"{visit * (1 + 1e-5):.6g}, and set the horizon no lower."
            )


def _covariate_findings(site: SiteModels) -> Iterator[str]:
    x, names = site.x, np.array(spelled(site.cohort, site.encoding.columns), dtype=object)
    varying = {code.name for code in site.encoding.codes if code.columns}
    constant = [name for name in site.study.adjusted_for if name not in varying]
    # One that `where` or a subgroup holds to a single code is meant to be constant.
    if constant := [n for n in constant if len(codes_in(site.study.condition_on(n) or ())) != 1]:
        yield (
            f"{_quoted(constant)}: constant or empty in all {len(x):,} rows here, so it adjusts "
            "nothing at this site. Check the export if that is unexpected."
        )
    if not names.size:
        return
    centre, spread = standardise(x)
    correlation = (x.T @ x / len(x) - np.outer(centre, centre)) / np.outer(spread, spread)
    values, vectors = np.linalg.eigh(correlation)
    if (involved := (np.abs(vectors[:, values < 1e-8]) > 1e-3).any(axis=1)).any():
        yield (
            f"{_quoted(list(names[involved]))}: collinear in these {len(x):,} rows. The ridge "
            "keeps the fit stable, but consider removing one from `covariates`."
        )
    flat, columns = np.zeros(len(names), dtype=bool), x.T
    for fold in range(FOLDS):
        for arm in site.arms:
            rows = (site.folds.of_row[0] != fold) & (site.cohort.arm == arm)
            flat |= np.ptp(columns.compress(rows, axis=1), axis=1) == 0
    if flat.any():
        yield (
            f"{_quoted(list(names[flat]))}: constant within an arm or a training fold. Merge rare "
            "categories if their effect matters."
        )
    labels = {"arms": site.cohort.arm > 0, "events from the rest": site.follow_up.of_interest}
    for what, label in labels.items():
        if min(label.sum(), (~label).sum()) >= MIN_ARM:
            one, other = columns.compress(label, axis=1), columns.compress(~label, axis=1)
            apart = (one.min(axis=1) > other.max(axis=1)) | (one.max(axis=1) < other.min(axis=1))
            if apart.any():
                yield (
                    f"{_quoted(list(names[apart]))}: separates the {what} in all {len(x):,} rows. "
                    "Check that it was measured before treatment, and remove it if not."
                )


def _imbalance_findings(study: Study, found: SiteDiagnostics) -> Iterator[str]:
    """Yield a sentence for each arm whose covariates differ beyond chance.

    A source's arms matter only to the hazard ratio of all regions together.
    """
    if found.role == "source" and "overall" not in study.methods:
        return
    whose = "the" if found.role == "target" else "the overall"
    kinds = " and ".join(e.label.split()[0].lower() for e in study.entries if e.reads("hazard"))
    for name, own in zip(study.arm_names[1:], found.imbalance, strict=False):
        if own.beyond_chance:
            yield (
                f"The {name} arm differs from the control beyond chance, most clearly in "
                f"{own.column!r} ({abs(own.gap):.2f} standard deviations). That may bias {whose} "
                f"{kinds} hazard ratio, so rely on the contrasts of the adjusted curves."
            )


def _unit_findings(site: SiteModels, briefing: Briefing) -> Iterator[str]:
    """Yield a sentence for each covariate that seems to be in another unit than the target's.

    Other patients shift a covariate by a standard deviation or two. Another unit shifts it much
    farther, or changes its spread as well.
    """
    covariates = {covariate.name: covariate for covariate in site.cohort.covariates}
    for code in (code for code in briefing.encoding.codes if code.levels is None):
        own = covariates[code.name]
        seen = own.values[~np.isnan(own.values)]
        if own.labels or len(np.unique(seen)) < MIN_ARM:  # text, flags and scores have no unit
            continue
        gap, spread = abs(seen.mean() - code.centre) / code.scale, seen.std() / code.scale
        stretch = max(spread, 1 / spread)
        if gap > 5 or stretch > 10 or (gap > 2 and stretch > 1.5 and _scaled(seen, code)):
            yield (
                f"Column {code.name!r} averages {seen.mean():.3g} (SD {seen.std():.3g}) here, but "
                f"about {code.centre:.3g} (SD {code.scale:.3g}) at the target. Check its unit."
            )


def _scaled(values: Array, code: CovariateCode) -> bool:
    """Return whether the mean and the spread differ from the target's by about the same factor."""
    return bool(2 / 3 < values.mean() * code.scale / (values.std() * (code.centre or 1)) < 3 / 2)


def _model_findings(found: SiteDiagnostics) -> Iterator[str]:
    if found.floored_propensity:
        yield (
            f"Positivity: {found.floored_propensity:,} propensities were floored at {FLOOR}. In a "
            "randomised trial set `propensity` to the known probability; otherwise restrict the "
            "study to people who could get either treatment."
        )
    if found.vanishing_censoring:
        yield (
            f"Positivity: censoring survival is near 0, and {found.floored_censoring:,} weights "
            "were floored. Late estimates rest on few people; lower `horizon`."
        )
    elif found.floored_censoring > sum(arm.rows for arm in found.arms) / 100:
        yield (
            f"Positivity: {found.floored_censoring:,} censoring weights were limited to "
            f"{MOST_INFLATION:g} times their arm's average. Censoring depends strongly on the "
            "covariates, so late estimates lean on the event model; consider a lower `horizon`."
        )
    if len(found.arm_balance) > 1 and (weighted := list(found.arm_balance.values())[1]):
        # Randomisation alone leaves differences of this size, and the event model adjusts for them.
        chance = -ndtri(0.005 / len(weighted)) * np.sqrt(
            sum(sorted(1 / arm.rows for arm in found.arms if arm.rows)[-2:])
        )
        if off := [name for name, gap in weighted.items() if abs(gap) > max(IMBALANCE, chance)]:
            yield (
                f"{_quoted(off)}: the arms still differ by over {IMBALANCE} standard deviations "
                'after weighting. Try propensity = "logistic" or "interactions".'
            )


def _source_findings(
    site: SiteModels, briefing: Briefing, found: SiteDiagnostics, floor: float
) -> Iterator[str]:
    rows, study = len(site.cohort), site.study
    if not study.private and (why := counterpart(site, briefing, floor).withheld):
        yield (
            f"This site has zero weight, because {why}. Weighting such rows could let single "
            "people show in the sums. If the sites' people are in fact alike, check the "
            "covariates' units and spelling."
        )
    elif not study.private and (lowered := align(site, briefing, floor).ratio.flattened):
        yield (
            "Overlap with the target is limited for the events and rows that this site has, so its "
            f"weights were flattened: those of {counted(lowered)} were lowered, to keep single "
            "people from showing in the sums. It then matches the target's covariates less "
            "closely, which can bias what it lends."
        )
    yield from _unit_findings(site, briefing)
    covariates = {covariate.name: covariate for covariate in site.cohort.covariates}
    unmatched = []
    for code in (code for code in briefing.encoding.codes if code.levels is None):
        if covariates[code.name].labels:
            unmatched.append(code.name)
            yield f"Column {code.name!r} holds text here but numbers at the target. Recode it."
    for code in (code for code in briefing.encoding.codes if code.levels):
        position = covariates[code.name].positions(code.levels or ())
        if (position == -1).any():
            unmatched.append(code.name)
        if absent := [x for at, x in enumerate(code.levels or ()) if not (position == at).any()]:
            yield (
                f"Imbalance: column {code.name!r} has 0 rows of {_quoted(absent)}, which the "
                f"target has. Weighting cannot mend that. {_advice(code.name in unmatched)}"
            )
    if found.unmatched_rows:
        rare = in_rare_categories(site.cohort, briefing.encoding, FEWEST_IN_A_CATEGORY).any()
        causes = [f"their category has fewer than {FEWEST_IN_A_CATEGORY} rows here"] if rare else []
        if unmatched or not rare:
            value = f"their value of {_quoted(unmatched)}" if unmatched else "one of their values"
            causes.insert(0, f"the target has {value} in fewer than {study.min_cell} rows")
        yield (
            f"Weight 0 goes to {counted(found.unmatched_rows)}: {', or '.join(causes)}. "
            f"{_advice(bool(unmatched))}"
        )
    if off := [n for n, gap in found.target_balance["weighted"].items() if abs(gap) > IMBALANCE]:
        yield (
            f"Imbalance: {_quoted(off)} still differs from the target by over {IMBALANCE} standard "
            "deviations after weighting, so what this site lends leans more on the event model."
        )
    if found.capped_ratio > rows / 100 or found.effective_size < rows / 4:
        capped = f", with {counted(found.capped_ratio, 'density ratio')} capped at {CAP:g}"
        yield (
            f"Overlap with the target is poor: {rows:,} rows count as {found.effective_size:,.0f}"
            f"{capped if found.capped_ratio else ''}. Expect less gain from this site; removing "
            "covariates that do not predict the event helps."
        )
    events, expected = int(site.follow_up.of_interest.sum()), found.expected_events
    long = np.median(site.cohort.time) > _OTHER_UNIT * study.horizon
    if long and expected > FEW_EVENTS and events < expected / _OTHER_UNIT:
        yield (
            f"Times (column {study.time_column!r}) run far past the horizon, with {events} "
            f"events before it where the target suggests {expected:.0f}. Check that this site "
            "uses the study's unit of time, for example months and not days."
        )


def _advice(has_other_categories: bool) -> str:
    """Return advice on a category that the site and the target do not share.

    A category can be misspelt only at a site that has one which the target lacks.
    """
    if has_other_categories:
        return "Check the spelling, or merge categories."
    return "Merge rare categories if that matters."


def _quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names[:6])) + (" and others" if len(names) > 6 else "")
