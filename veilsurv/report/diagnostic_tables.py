"""The diagnostics as tables: a header row, then rows of text."""

from collections.abc import Collection, Sequence

from site_app.review.diagnostics import SiteDiagnostics

Rows = list[list[str]]
_COVARIATES_ACROSS = 5


def baseline(sites: Collection[SiteDiagnostics], labels: Sequence[str]) -> list[Rows]:
    """Each site's arms, in as many tables as it takes to fit the covariates on a page."""
    arms = [(s.site, name, arm) for s in sites for name, arm in zip(labels, s.arms, strict=True)]
    counts = [["Site", "Arm", "Rows", "Events by the horizon", "Median follow-up", "Longest"]]
    for site, name, arm in arms:
        events = f"{arm.events:,} ({arm.events / max(arm.rows, 1):.1%})"
        median = "not reached" if arm.median_follow_up is None else f"{arm.median_follow_up:g}"
        follow_up = median, f"{arm.longest_follow_up:g}"
        counts.append([site, name, f"{arm.rows:,}", events, *follow_up])
    names = list(dict.fromkeys(name for _, _, arm in arms for name in arm.covariates))
    tables = [counts]
    for start in range(0, len(names), _COVARIATES_ACROSS):
        some = names[start : start + _COVARIATES_ACROSS]
        rows = [
            [site, name, *(arm.covariates.get(c, "") for c in some)] for site, name, arm in arms
        ]
        tables.append([["Site", "Arm", *some], *rows])
    return tables


def positivity(sites: Collection[SiteDiagnostics]) -> Rows:
    rows = [["Site", "Rows", "Effective size", "Weight 0", "Ratios capped", "Propensities floored"]]
    rows[0].append("Censoring floored")
    for site in sites:
        counts = [sum(arm.rows for arm in site.arms), site.effective_size, site.unmatched_rows]
        counts += [site.capped_ratio, site.floored_propensity, site.floored_censoring]
        rows.append([site.site, *(f"{count:,.0f}" for count in counts)])
    return rows


def ensembles(sites: Collection[SiteDiagnostics]) -> Rows:
    models = sorted({model for site in sites for model in site.ensemble_weights})
    rows = [["Site", *(model.capitalize() for model in models)]]
    for site in sites:
        weights = (site.ensemble_weights.get(model, {}).items() for model in models)
        rows.append(
            [site.site, *(", ".join(f"{n}\u00a0{w:.2f}" for n, w in own) for own in weights)]
        )
    return rows


def associations(sites: Collection[SiteDiagnostics]) -> Rows:
    def strongest(ratios: dict[str, float]) -> str:
        turned = {name: max(ratio, 1 / ratio) for name, ratio in ratios.items()}
        name = max(turned, key=turned.__getitem__, default=None)
        return "" if name is None else f"{name}: {turned[name]:.2f}"

    rows = [["Site", "E-value of its own effect", "Strongest for the event", "For censoring"]]
    for site in sites:
        ratios = (strongest(site.hazard_ratios.get(kind, {})) for kind in ("event", "censoring"))
        rows.append([site.site, f"{site.e_value:.2f}" if site.e_value else "", *ratios])
    return rows
