"""The formulas of docs/method.md, one row and one grid point at a time.

It takes the fitted nuisance curves as given and shares no arithmetic with the product.
"""

import math
import statistics


def place(time, event, points):
    """The last grid index at risk, and whether the event happens there."""
    if time > points[-1]:
        return len(points) - 1, False
    if event:
        return next(j for j, point in enumerate(points) if point >= time), True
    return min(range(len(points)), key=lambda j: abs(points[j] - time)), False


def augmentation(last, happened, survival, censoring, chance):
    values, total = [], 0.0
    for j, now in enumerate(survival):
        hazard = 1 - now / (survival[j - 1] if j else 1.0)
        uncensored = max(censoring[j - 1], 0.025) if j else 1.0
        total += ((happened and j == last) - (j <= last) * hazard) / (now * uncensored)
        values.append(now * total / max(chance, 0.025))
    return values


def shared_curve(arm_model, centred, points):
    risk = math.exp(sum(c * x for c, x in zip(arm_model.coefficients, centred, strict=True)))
    curve, hazard = [], 0.0
    for j in range(len(points)):
        piece = next(k for k, end in enumerate(arm_model.ends) if j <= end)
        width = points[j] - points[j - 1] if j else points[1]
        hazard += arm_model.rates[piece] * width / points[-1]
        curve.append(math.exp(-hazard * risk))
    return curve


def row_curves(site, basis, briefing, *, is_target):
    """For each row: both arms' S, U and S~ on the grid, and 1 / π of its own arm."""
    points, cohort, rows = site.grid.points.tolist(), site.cohort, []
    for i in range(len(cohort)):
        arm, fold, x = cohort.arm[i], site.folds[i], site.x[i : i + 1]
        centred = basis[i] - briefing.basis_mean
        shared = [shared_curve(model, centred, points) for model in briefing.model]
        own = [site.event_models[a].survival(fold, x)[0] for a in (0, 1)] if is_target else shared
        treated = site.propensity.probability[i]
        chance = treated if arm else 1 - treated
        censoring = site.censoring_models[arm].survival(fold, x)[0]
        u = [[0.0] * len(points), [0.0] * len(points)]
        last, happened = place(cohort.time[i], cohort.event[i], points)
        u[arm] = augmentation(last, happened, own[arm], censoring, chance)
        rows.append({"S": own, "U": u, "shared": shared, "arm": arm, "weight": 1 / chance})
    return rows


def functional(estimand, time, points):
    if estimand.startswith("rmst"):
        return lambda curve: sum(
            curve[j] * (points[j + 1] - points[j]) for j in range(len(points) - 1)
        )
    return lambda curve: curve[points.index(time)]


def linearise(estimand, control, treated):
    """The estimate (a ratio's logarithm) and its slope in each arm."""
    if estimand == "survival_ratio":
        return math.log(treated / control), (-1 / control, 1 / treated)
    if estimand == "risk_ratio":
        return math.log((1 - treated) / (1 - control)), (1 / (1 - control), -1 / (1 - treated))
    slope = {"control": (1, 0), "treated": (0, 1), "difference": (-1, 1)}[estimand.split("_")[1]]
    return slope[0] * control + slope[1] * treated, slope


def one_more_event(rows, ratios, slope, scale):
    total = 0.0
    for arm in (0, 1):
        w = [o * row["weight"] for row, o in zip(rows, ratios, strict=True) if row["arm"] == arm]
        total += (slope[arm] * scale * sum(x * x for x in w) / sum(w) ** 2) ** 2
    return total


def fuse(target, sources, estimand, time, points, tolerance=5, max_borrow=0.7):
    """`sources` pairs each source's rows with its density ratios."""
    of, n = functional(estimand, time, points), len(target)
    scale = points[-1] / 2 if estimand.startswith("rmst") else 1
    arms = [[of(row["S"][a]) - of(row["U"][a]) for row in target] for a in (0, 1)]
    theta, slope = linearise(estimand, *map(statistics.fmean, arms))

    def contrast(curves):
        return slope[0] * of(curves[0]) + slope[1] * of(curves[1])

    phi = [contrast(row["S"]) - contrast(row["U"]) for row in target]
    xi = [contrast(row["shared"]) - value for row, value in zip(target, phi, strict=True)]
    extra = one_more_event(target, [1] * n, slope, scale)
    v0, b = statistics.variance(phi) / n + extra, statistics.variance(xi) / n + extra
    g = -statistics.covariance(phi, xi) / n + extra
    chi, v = [], []
    for rows, ratios in sources:
        u = [ratio * contrast(row["U"]) for row, ratio in zip(rows, ratios, strict=True)]
        chi.append(statistics.fmean(xi) - statistics.fmean(u))
        v.append(statistics.variance(u) / len(u) + one_more_event(rows, ratios, slope, scale))
    w = [max(0, 1 - c**2 / (tolerance * b)) / vk for c, vk in zip(chi, v, strict=True)]
    m = max_borrow * min(max(g, 0) / (1 + b * sum(w)), 1 / sum(w)) if sum(w) else 0
    eta, s = [m * wk for wk in w], m * sum(w)
    oracle = v0 - 2 * s * g + s**2 * b + sum(e**2 * vk for e, vk in zip(eta, v, strict=True))
    return {
        "target": (theta, math.sqrt(v0)),
        "estimate": theta + sum(e * c for e, c in zip(eta, chi, strict=True)),
        "oracle": math.sqrt(oracle),
        "adjusted": math.sqrt(oracle + sum(e * c**2 for e, c in zip(eta, chi, strict=True))),
        "pull": sum(c / vk for c, vk in zip(chi, v, strict=True))
        / sum(1 / vk for vk in v)
        * v0
        / g,
        "weights": eta,
    }
