"""The exact words for what leaves a site in a description of its participants, or a survey."""

from collections.abc import Iterator

from study_protocol.base.errors import counted
from study_protocol.inference.description import described_columns
from study_protocol.inference.survey import survey_length
from study_protocol.plan.study import Study


def _counts(study: Study) -> str:
    """List what a description and a survey both hold."""
    columns = described_columns(study)
    counted_columns = ", ".join(column.name for column in columns if column.levels)
    numbers = ", ".join(column.name for column in columns if not column.levels)
    parts = [
        "the rows read, selected, dropped and imputed",
        "each arm's size",
        f"the counts in each category of {counted_columns}" if counted_columns else "",
        f"the mean and SD of {numbers}" if numbers else "",
        "how many values each of those lacks" if columns and study.missing == "impute" else "",
        "the events by the horizon",
        f"the numbers at risk at {counted(len(study.times), 'time')}",
    ]
    return "; ".join(filter(None, parts))


def _protection(study: Study) -> str:
    if study.min_cell == 1:
        return "With min_cell = 1 those counts are exact, however small."
    return (
        f"Before they leave, the people of any cell of 1 to {study.min_cell - 1} are counted in a "
        "larger cell, so that these counts alone never show one. Larger cells are exact. Two "
        "columns that overlap, two studies, or the study's other numbers can still give a small "
        "cell away (docs/survey.md)."
    )


def description_sentences(study: Study, *, is_target: bool) -> Iterator[str]:
    """Say what a run's description adds to what leaves a site, if the study asks for one."""
    if not study.describe:
        return
    by_arms = "how far weighting the arms moves each mean"
    if is_target:
        route, weighting = "To the coordinator and every source, readable", by_arms
    else:
        route = "Also in the sum"
        weighting = (
            "how far weighting towards the target moves each mean, in coarse steps; and whether "
            "this site was withheld or flattened, ended early or lacks an arm"
        )
        if study.describe == "by_site":
            route = "In a part of the sum that is this site's alone, so readable and by name"
            weighting = f"{by_arms}; {weighting}"
    yield (
        f"{route}: a description of the participants, by arm. It has {_counts(study)}; the "
        f"rounded effective sizes; {weighting}."
    )
    yield _protection(study)


def survey_sentences(study: Study, sites: int | None) -> Iterator[str]:
    """Say what leaves a site in a survey whose sum hides it among so many `sites`."""
    subgroups = f"; the rows and events in the subgroups of {', '.join(study.splits)}"
    yield (
        f"Into the sum over the sites: {survey_length(study):,} numbers, encrypted and masked, for "
        f"all arms together. They are {_counts(study)}, and how many left between them and "
        f"why{subgroups if study.splits else ''}."
    )
    yield _protection(study)
    yield (
        "Among those numbers, for the prognostic score: the information matrix and slope of a Cox "
        "model of the event on those columns. They are not coarsened. They show roughly how two "
        "columns go together, and how the events fall among the categories, even in small cells."
    )
    yield (
        "No outcome by arm leaves, and no briefing arrives. If nearly all of this site is in one "
        f"arm, it gives no outcome at all. That holds for the arms in {study.treatment}, so check "
        "that this is the trial's treatment, and that `where` does not select by something that "
        "goes with it."
    )
    if study.describe == "by_site":
        yield "This site's counts have a part of the sum to themselves, so all read them by name."
    elif study.target:
        yield f"All read the counts of {study.target} by name. It adds nothing to the score."
    few = f" A run may have as few as {sites}." if sites else ""
    yield (
        "Every party reads the sum, and a site can subtract its own part, so among two sites each "
        f"reads the other's.{few} No noise is added: someone who knows every other row can tell "
        "whether a person took part."
    )
