"""What is left of a source's people when a study's further analyses are taken from the whole?

The observer is anyone who reads the sums, and knows how many people the difference holds. Follow-up
is complete and the sites are alike, which is the observer's best case.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from experiments.privacy import views
from experiments.runner import parse_options, run
from site_app.analyses import SiteAnalyses
from site_app.contribution import Contribution, Guards
from site_app.custody.policy import Policy
from site_app.custody.screening import held_back
from site_app.estimation.source import MIN_EFFECTIVE_SIZE
from site_app.estimation.target import summarise_target
from site_app.reading import read_federation
from study_protocol.base.records import Array
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.channels import Channels
from study_protocol.inference.summaries import TargetSummary
from study_protocol.inference.terms import OwnSums, Sums, term_count
from study_protocol.plan.analyses import MAIN
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study

SITES, ROWS, SMALL, HORIZON, RISK = "ABCDE", 300, 30, 100, 0.3
ONE_PERSON, SMALL_SUBGROUP = "one person left out", "a subgroup of 30 withheld"
GUARDS = NO_GUARD, DEFAULT, BLOCKING = "no guard", "default policy", "block_when_withheld"


def draw(case: str, rng: np.random.Generator) -> tuple[pd.DataFrame, Array]:
    """Draw five sites, and mark the people of the last one whom the observer is after."""
    total = len(SITES) * ROWS
    age, weight = rng.normal(size=(2, total))
    time = np.ceil(rng.exponential(-HORIZON / np.log(1 - RISK) * np.exp(-0.5 * age)))
    sought = np.arange(total) >= total - (1 if case == ONE_PERSON else SMALL)
    group: Array = np.where(rng.random(total) < 0.5, "in", "out")
    group[-ROWS:] = "in"
    if case == ONE_PERSON:
        group[:], time[-1] = "in", rng.choice([int(rng.integers(1, HORIZON)), HORIZON + 1])
    group[sought] = "out"
    frame = pd.DataFrame({"site": np.repeat(list(SITES), ROWS), "age": age, "weight": weight})
    frame["time"], frame["event"] = np.minimum(time, HORIZON + 1), (time <= HORIZON).astype(int)
    return frame.assign(arm=rng.integers(0, 2, total), group=group), sought


def summed(plan: AnalysisPlan, frame: pd.DataFrame, rng: np.random.Generator) -> Iterator[Array]:
    """Run the study under each of `GUARDS`, and yield each analysis's rows and events as read."""
    target, *sources = map(SiteAnalyses, read_federation(frame, plan.study))
    prepared = {name: summarise_target(target.models(a)) for name, a in plan.running.items()}
    briefings = {name: own[1] for name, own in prepared.items()}
    for guard in GUARDS:
        policy = Policy(min_difference=1) if guard == NO_GUARD else Policy()
        total = np.zeros(plan.length)
        for site in sources:
            guards = Guards(MIN_EFFECTIVE_SIZE, held_back(policy, plan, site, as_target=False))
            if guard != NO_GUARD:
                guards = replace(guards, blocks="all" if guard == BLOCKING else "own")
            found = Contribution.of(site, plan, briefings, guards)
            total += found.terms(plan) + plan.unreadable(found.blocked) * rng.uniform(1e6, 1e13)
        yield np.array(
            [
                counts_in(analysis.study, prepared[name][0], total[plan.slots[name]], guard)
                for name, analysis in plan.running.items()
            ]
        )


def counts_in(study: Study, summary: TargetSummary, slot: Array, guard: str) -> tuple[float, float]:
    """Read the sources' rows and events from one analysis's sums, or give 0 if they are unreadable.

    The sums of own estimates hold them exactly. The pooled sums hold each source's precision, which
    is nearly a quarter of its rows, and that times its distance from the target's curves.
    """
    sums = Sums.read(study, slot[: term_count(study)])
    if guard == NO_GUARD:
        own = OwnSums.read(study, sums.own)
        return own.rows.sum(), own.events.sum()
    if sums.pooled_weight.max() > 1e5:
        return 0, 0
    channels, at_horizon = Channels.of(Layout.of(study), summary, sums), -2
    rows = 4 * channels.pooled_weight[0, at_horizon] / (1 / summary.sizes).sum()
    survival = summary.own.curves.value[:, at_horizon].mean() + channels.pooled_shift[0, at_horizon]
    return rows, rows * (1 - survival)


def replicate(setting: tuple[str, bool], rng: np.random.Generator) -> Array:
    """Return for each guard whether the observer gets the events sought exactly, and the error."""
    case, adjusted = setting
    frame, sought = draw(case, rng)
    further = {"analyses": [{"name": "Per protocol", "where": {"group": "in"}}]}
    study = Study(
        **{"target": "A", "site": "site", "time": "time", "event": "event", "treatment": "arm"},
        **further if case == ONE_PERSON else {"subgroups": {"group": ["in", "out"]}},
        covariates=["age", "weight"] if adjusted else [],
        horizon=HORIZON,
        times=[50, HORIZON],
        methods=["overall"],
    )
    plan = AnalysisPlan.of(study, SITES)
    assert next(iter(plan.running)) == MAIN
    truth, usual = frame.event[sought].sum(), np.round(sought.sum() * frame.event.mean())
    figures = []
    for whole, *parts in summed(plan, frame, rng):
        rows, events = whole - np.sum(parts, axis=0)
        # Whoever else is in the difference is taken to have had events at the usual rate.
        others = rows - sought.sum() if rows > sought.sum() + 10 else 0
        guess = np.clip(np.round(events - others * frame.event.mean()), 0, sought.sum())
        figures.append([guess == truth, abs(guess - truth), usual == truth, abs(usual - truth)])
    return np.array(figures, dtype=float)


def main() -> None:
    """Run the attack in each case, with and without covariates, and under each guard."""
    options = parse_options("privacy.subgroups", __doc__, replicates=100)
    settings = [
        (case, adjusted)
        for case in (ONE_PERSON, SMALL_SUBGROUP)
        for adjusted in ((False,) if options.quick else (False, True))
    ]
    results = run(options, replicate, {setting: setting for setting in settings})
    names = ["exact", "error", "exact_by_guessing", "error_by_guessing"]
    rows = [
        {"case": case, "covariates": adjusted, "guard": guard}
        | views.mean_and_error(names, found[:, index])
        for (case, adjusted), found in results.items()
        for index, guard in enumerate(GUARDS)
    ]
    options.save("privacy_subgroups", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
