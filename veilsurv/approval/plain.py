"""Every statistic and risk in words that need no statistics. `disclosure` has the exact terms.

Several items may share their words, which the first screen then says once.
"""

from veilsurv.approval.items import AnyRisk, Route, Statistic

_RESULTS = "its own results in each treatment group over time, and how certain they are"
_MEDIANS = "the time by which half of a group had the event, with a range around it"
_TESTS = "figures that compare its treatment groups"
_MAKE_UP = "the averages and categories of its participants' characteristics"
_MODEL = "a coarse model of their outcomes"
_CODING = "hints at how the file is coded"
_FOLLOW_UP = "how long people were followed"
STATISTICS: dict[Statistic, str] = {
    "curves": _RESULTS,
    "estimates": _RESULTS,
    "critical_values": _RESULTS,
    "directions": _RESULTS,
    "random_effects": _RESULTS,
    "counts": "each group's numbers of people and events",
    "follow_up": _FOLLOW_UP,
    "censoring": _FOLLOW_UP,
    "medians": _MEDIANS,
    "median_gaps": _MEDIANS,
    "hazard_ratio": _TESTS,
    "cox_scores": _TESTS,
    "adjusted_ratio": _TESTS,
    "adjustments": _TESTS,
    "trend": _TESTS,
    "gray": _TESTS,
    "dropout": "how many treated people dropped out, and how the result depends on them",
    "covariates": _MAKE_UP,
    "moments": _MAKE_UP,
    "model": _MODEL,
    "model_error": _MODEL,
    "codes": _CODING,
    "unit": _CODING,
    "terms": "how far its outcomes in each treatment group are from the target's, and how certain "
    "that is",
    "weights": "how much this site counted in the result, which shows how well it agrees with the "
    "target",
    "description": "counts and averages that describe its participants and their outcomes, by "
    "treatment group",
    "survey_counts": "counts and averages that describe its participants and their outcomes, with "
    "the treatment groups together, and each group's size",
    "score_sums": "totals that relate its participants' characteristics to their outcomes",
}

# What each way out is called, and who can read what takes it.
ROUTES: dict[Route, tuple[str, str]] = {
    "readable": (
        "In the open",
        "The coordinator and every site read what is in the open, under this site's name. Take it "
        "that whoever gets the result does too.",
    ),
    "briefed": (
        "Sealed",
        "Each source reads what is sealed. The coordinator cannot, unless a source passes it on.",
    ),
    "summed": (
        "Encrypted",
        "What is encrypted is opened only as a total over the sites that add to it. The "
        "coordinator and every site read that total, and the result shows much of it. If all the "
        "others that add to it work together, they read this site's part. The encryption has had "
        "no outside audit.",
    ),
    "named": (
        "By name",
        "The coordinator reads what goes by name as this site's. Take it that the other sites and "
        "whoever gets the result do too.",
    ),
}

_PART = "how this site's participants fared in each treatment group"
_SUBSET = (
    "Some totals hold only the sites with long enough follow-up or enough events. If this site is "
    "the only one in such a total, or the only one by which two results differ, its own results "
    "and counts can be read."
)
_FEW = (
    "A treatment group here has very few events of some kind, or none. Take the days of those "
    "events, or the fact that nobody had one, as known to all."
)
_KEPT_OUT = (
    "If this site adds nothing to one analysis, subtracting the others shows roughly how many "
    "people it has in that analysis, and how they fared."
)
_PUBLIC = (
    "This site is a target, so its own results and its numbers of people and events are public, "
    "under its name. Encryption does not hide them."
)
RISKS: dict[AnyRisk, str] = {
    "only_source": "A run can have this site as its only source. The total is then this site's "
    "own numbers, and everybody in the study reads them.",
    "two_sources": "A run can have as few as 2 sources. The other one can then read this site's "
    f"numbers exactly, and the coordinator and the target can usually work out {_PART}.",
    "few_sources": "A run can have as few as {sources} sources. Anybody in the study can then "
    f"often work out from the total {_PART}.",
    "few_other_sources": "A run can have as few as {sources} sources. Each of the others can "
    f"then often work out from the total {_PART}.",
    "any_sources": f"If a run has 4 sources or fewer, others can often work out {_PART}.",
    "many_sources": "With {sources} or more sources that agree, no one party can usually work out "
    "this site's part of the total. That is no guarantee.",
    "zero_weights": "Sites that differ much from the target drop out of some totals. If one alone "
    "is left, everybody in the study reads its part, however many sites there are.",
    "single_arms": "Sites that lack a treatment group are totalled apart from the rest. If this "
    f"site is alone on its side, everybody in the study reads {_PART}.",
    "overall_subset": _SUBSET,
    "hazard_subset": _SUBSET,
    "others_subset": "The result shows the sources' results and counts together. If this site is "
    "the only source in them, those are its own.",
    "estimates_solved": "Take this site's own treatment effect as known to everybody in the study. "
    "It can be worked out from the totals, and no number of sites prevents that.",
    "noisy_release": "Random noise is added to this site's numbers (differential privacy, with "
    "epsilon {study.epsilon:g}; less is safer). That blurs whatever others work out, and limits "
    "what this study shows of any one person. It does not hide the file's size, how it is read, or "
    "whether you approve.",
    "no_noise": "No noise is added. Someone who knows all the other rows can tell whether a person "
    "took part. A dishonest target could single out this site, or a small group here, and learn "
    "its outcomes.",
    "summed_event_days": "If a treatment group has few events, the days on which they happened can "
    "be worked out.",
    "target_not_private": "This site's own results are public, and no noise protects them. Someone "
    "who knows all the other rows can tell whether a person took part, and how they fared.",
    "event_days": "Others learn in which period events happened. In a treatment group with about "
    "five events or fewer, they can often work out the exact days.",
    "few_events": "A treatment group here has five events of some kind or fewer, so take their "
    "days as known to all.",
    "no_events": "Nobody in one treatment group here had the event, so all learn the outcome of "
    "everybody in it.",
    "fold_event_days": "Results also leave for each fifth of a treatment group. Take some events' "
    "days as known to all, unless each group has about 50 events or more.",
    "event_order": "With few events, the comparisons can show in which order the groups' events "
    "came.",
    "dropout_days": "Where few people dropped out, others can work out roughly when each did, and "
    "more about the days of the events.",
    "median_days": "The time by which half of a group had the event, and each end of its range, is "
    "the time of one person's event.",
    "left_later": "If this site later leaves or is left out, the others can agree to a second "
    "result that shows its numbers by subtraction. You would not be asked.",
    "small_cells": "Counts below {study.min_cell} are merged into larger ones before they leave. "
    "Overlapping counts, or a second study, can still give a small one away.",
    "exact_cells": "The counts that describe the participants are exact, even a count of one.",
    "survey_of_few": "A run can have as few as {sources} in the total. Among two, each can "
    "subtract its own part and read the other's. One alone is read by all.",
    "named_counts": "This site's own counts of people and events are public, under its name.",
    "survey_no_noise": "No noise is added. Someone who knows all the other rows can tell whether a "
    "person took part.",
    "score_cells": "The totals that relate characteristics to outcomes are exact. They show "
    "roughly how the events fall among the categories, even in very small ones.",
    "survey_subset": "The totals of outcomes hold only the sites with enough events, and with "
    "people in more than one treatment group. If this site is the only one, all read its part.",
    "score_moments": "The sources learn the exact average and spread of the study's score. A "
    "score that is written from overlapping columns can make those show one person's "
    "characteristics. Check that it is the one that the survey gave.",
    "own_estimates_public": _PUBLIC,
    "every_target": "Every site is a target, so every site's own results are public.",
    "categories_named": "Everybody in the study is told which categories of {open} have "
    "{study.min_cell} or more people here.",
    "categories_chosen": "The target chooses the subgroups of {open} later, so you approve them "
    "unseen. Where this file spells one otherwise, the site adds nothing to it.",
    "skips_listed": "If this site skips an analysis as its target, the result says so. That tells "
    "that the group is small.",
    "differences": "The analyses can be subtracted from each other. That shows the outcomes of the "
    "people who are in one and not in another, who may be as few as {policy.min_difference}, and "
    "can show the days of their events.",
    "other_endpoints": "That limit may not hold between kinds of outcome. If some are nearly "
    "the same, subtracting them can show single people.",
    "skip_hides_nothing": "This site would skip being a target, but that does not hide it. The "
    "other targets' results are public, and the totals less those show this site's own.",
    "withheld_readable": "This site would add nothing to some analyses. Subtracting the others "
    "then shows roughly how many people it has in those, and how they fared.",
    "withheld_blocked": "This site would add nothing to some analyses, and make their totals "
    "unreadable. The result says that some site did so, and does not name it.",
    "may_be_withheld": _KEPT_OUT,
    "weights_show_withholding": "The coordinator sees which analyses this site kept out of, which "
    "tells that those groups are small here.",
    "shared_epsilon": "The same limit covers all of the study's analyses together.",
}

# What a document that leaves the site says in place of a line that would tell of a small count.
OUTSIDE: dict[AnyRisk, str] = {"few_events": _FEW, "no_events": _FEW}

# These limit a risk, or tell little. Every other one is grave.
MILD: frozenset[AnyRisk] = frozenset({
    "many_sources", "noisy_release", "shared_epsilon", "withheld_blocked", "small_cells",
    "event_order", "categories_named", "categories_chosen", "skips_listed",
    "weights_show_withholding", "every_target",
})  # fmt: skip
