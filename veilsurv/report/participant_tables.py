"""The description of participants as tables of text, for a run's report and for a survey's."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

from study_protocol.base.errors import counted
from study_protocol.inference.description import described_columns
from study_protocol.inference.participants import is_vague
from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.estimate_tables import ReportTable, table_of
from veilsurv.report.view import ResultView

_ACROSS = 6  # columns of numbers that fit on a page
_TITLES = {"others": "Other regions", "all": "All regions"}
_NONE = "–"


@dataclass(frozen=True)
class Group:
    """The rows of `participants` about the target, the other regions, all, or one named site."""

    kind: str
    title: str
    rows: dict[tuple[Any, ...], Any]

    def row(
        self,
        section: str,
        statistic: str,
        variable: str = "",
        level: str = "",
        *,
        arm: str = "",
        time: float | None = None,
    ) -> Any:
        """Return one row of the table, or None if there is none."""
        return self.rows.get((section, statistic, variable, level, arm, time))

    def value(self, *names: str, **where: Any) -> float:
        """Return the value of one row, or NaN."""
        return math.nan if (row := self.row(*names, **where)) is None else row.value

    def size(self, arm: str = "") -> Any:
        """Return the row that counts an arm's participants, or those of all arms."""
        return self.row("arms", "rows", arm=arm) if arm else self.row("flow", "analysed")


def groups_of(result: ResultView) -> list[Group]:
    """Return the groups that the result describes, in the table's order."""
    groups: dict[tuple[str, str], Group] = {}
    for row in cast(Iterator[Any], result.participants.itertuples()):
        title = row.site or _TITLES[row.group]
        own = groups.setdefault((row.group, row.site), Group(row.group, title, {}))
        time = None if math.isnan(row.time) else row.time
        own.rows[row.section, row.statistic, row.variable, row.level, row.arm, time] = row
    return list(groups.values())


def count_text(row: Any, among: Any = None) -> str:
    """Format a count as exact, as nearly so, or by its limits, and with its share of `among`."""
    if is_vague(row.value, row.lower, row.upper):
        return f"{row.lower:,.0f} to {row.upper:,.0f}"
    share = f" ({row.value / among.value:.1%})" if among and among.value else ""
    return f"{'≈ ' * (row.lower < row.upper)}{row.value:,.0f}{share}"


def protection_note(study: Study) -> str:
    """Say how to read the counts that protection has left uncertain."""
    if study.min_cell == 1:
        return ""
    return (
        f"No site reports a cell of 1 to {study.min_cell - 1} people: it counts them in a larger "
        "cell. A count that this may have changed has ≈, or is given by its limits if those are "
        "wide. participants.csv has the limits of every count."
    )


def flow(study: Study, groups: Sequence[Group], note: str) -> ReportTable:
    """Tabulate the rows that each group read, selected, dropped, analysed and imputed."""
    steps = ("read", "selected", "dropped", "analysed", "imputed")
    rows = [
        [
            g.title,
            f"{g.value('sites', 'sites'):.0f}",
            *(count_text(g.row("flow", s)) for s in steps),
        ]
        for g in groups
    ]
    header = ["", "Sites", "Rows read", "Selected", "Dropped for missing values", "Analysed"]
    note = f"{note} {protection_note(study)}".strip()
    return table_of("From rows to participants", [*header, "With an imputed value"], rows, note)


def _side_by_side(study: Study, groups: Sequence[Group]) -> Iterator[list[tuple[Group, str, str]]]:
    """Yield the columns of each table that it takes, as their group, arm and heading."""
    names = enumerate(study.arm_names)
    arms = {"": ""} if study.survey else {n: f": {words.arm_name(study, at)}" for at, n in names}
    step = max(_ACROSS // len(arms), 1)
    for start in range(0, len(groups), step):
        some = groups[start : start + step]
        yield [(group, arm, group.title + label) for group in some for arm, label in arms.items()]


def baseline(study: Study, groups: Sequence[Group]) -> list[ReportTable]:
    """Tabulate the participants, their events and their baseline columns: the usual first table."""
    described = {column.name for column in described_columns(study)}
    rows_of_all = [row for group in groups for row in group.rows.values()]
    spreads = {
        row.variable: row.value for row in rows_of_all if row.statistic == "sd" and row.value
    }
    incomplete = {row.variable for row in rows_of_all if row.statistic == "missing" and row.value}
    note = "Counts (%), or mean (SD)."
    if study.missing == "impute" and described - incomplete and study.min_cell > 1:
        note += f" Missing values are shown where a site has {study.min_cell} or more."
    if study.min_cell > 1 and any(column.levels is None for column in described_columns(study)):
        note += " A site pulls in any value that would dominate its mean and SD."
    if others := [name for name in study.baseline_columns if name not in described]:
        note += f" Not described, since the study gives no `levels`: {', '.join(others)}."
    tables: list[ReportTable] = []
    for columns in _side_by_side(study, groups):
        cells = [
            _baseline_cells(study, group, arm, incomplete, spreads) for group, arm, _ in columns
        ]
        rows = [[*key, *(own[key] for own in cells)] for key in cells[0]]
        title = "Participants at baseline, and their events" + ", continued" * bool(tables)
        tables.append(table_of(title, ["", "", *(heading for *_, heading in columns)], rows, note))
    return tables


def _baseline_cells(
    study: Study, group: Group, arm: str, incomplete: set[str], spreads: dict[str, float]
) -> dict[tuple[str, str], str]:
    size, by = group.size(arm), f"By {words.time_text(study, study.horizon)}".replace(" ", "\u00a0")
    cells = {("Participants", "All" if study.survey else ""): count_text(size)}
    for index, name in enumerate(study.arm_names if study.survey else ()):
        cells["Participants", words.arm_name(study, index)] = count_text(group.size(name), size)
    for statistic, title in (("events", "Events"), ("competing", "Competing events")):
        if row := group.row("outcomes", statistic, arm=arm):
            all_sites = not (study.survey and group.value("sites", "withheld"))
            cells[title, by] = count_text(row, size if all_sites else None)
    for column in described_columns(study):
        name, title = column.name, study.column_title(column.name)
        if any(title == earlier for earlier, _ in cells):
            title += f" [{name}]"
        for level in column.levels or ():
            cells[title, level] = count_text(
                group.row("baseline", "rows", name, level, arm=arm), size
            )
        if column.levels is None:
            mean, sd = (group.value("baseline", s, name, arm=arm) for s in ("mean", "sd"))
            cells[title, "Mean\u00a0(SD)"] = _mean_text(mean, sd, spreads.get(name, 0))
        if name in incomplete:
            label = "No value" if "missing" in map(str.lower, column.levels or ()) else "Missing"
            cells[title, label] = count_text(group.row("baseline", "missing", name, arm=arm), size)
    return cells


def _mean_text(mean: float, sd: float, like: float) -> str:
    """Format a mean and an SD to the place that gives an SD `like` the row's three digits."""
    if math.isnan(mean):
        return "too few values"
    places = max(2 - math.floor(math.log10(like or abs(mean) or 100)), 0)
    return f"{mean:z,.{places}f} ({sd:,.{places}f})"


def at_risk(study: Study, groups: Sequence[Group]) -> list[ReportTable]:
    """Tabulate who is still followed and free of any event, at each reporting time."""
    tables: list[ReportTable] = []
    note = "Participants still followed, and free of any event, just before each time."
    if study.min_cell > 1:
        note += f" A site reports those who leave in batches of {study.min_cell} or more."
    for columns in _side_by_side(study, groups):
        rows = [["0", *(count_text(group.size(arm)) for group, arm, _ in columns)]]
        for time in study.times:
            own = (
                group.row("follow_up", "at_risk", arm=arm, time=time) for group, arm, _ in columns
            )
            rows.append([f"{time:g}", *map(count_text, own)])
        header = [words.time_label(study), *(heading for *_, heading in columns)]
        title = "Numbers at risk, continued" if tables else "Numbers at risk"
        tables.append(table_of(title, header, rows, note))
    return tables


def balance(study: Study, groups: Sequence[Group]) -> ReportTable:
    """Tabulate the standardised differences: between the target's arms, and from the target."""
    target, others = groups[0], [group for group in groups if group.kind == "others"]
    arms = list(enumerate(study.arm_names))[1:]
    pairs = {
        f"{words.arm_name(study, at)} against {words.arm_word(study, 0)}": (target, "arm", name)
        for at, name in arms
    } | {f"{group.title} against {target.title}": (group, "target", "") for group in others}
    rows = []
    for column in described_columns(study):
        for level in column.levels or [""]:
            cells = []
            for group, kind, arm in pairs.values():
                before, after = (
                    group.value(f"{kind}_balance", when, column.name, level, arm=arm)
                    for when in ("before", "after")
                )
                cells.append(_NONE if math.isnan(before) else f"{before:z.2f} → {after:z.2f}")
            rows.append([study.column_title(column.name), level, *cells])
    return table_of(
        "Balance before and after weighting",
        ["", "", *pairs],
        rows,
        f"Standardised differences; the usual limit is 0.1. The arms are those of {target.title}, "
        "weighted by their propensities, which in a randomised trial are often constant. The "
        "other regions are weighted towards the target, and one that is withheld stays as it is. "
        "Each reports the change in coarse steps, so the "
        f"second figure is approximate. {_NONE} marks a cell that is too small to compare.",
    )


def effective_sizes(study: Study, groups: Sequence[Group]) -> ReportTable:
    """Tabulate each arm's participants, and how many they count for after weighting."""
    rows = []
    for group in (group for group in groups if group.kind != "all"):
        gaps = (
            [abs(r.value) for key, r in group.rows.items() if key[:2] == ("target_balance", when)]
            for when in ("before", "after")
        )
        largest = " → ".join(f"{max(own):.2f}" for own in gaps if own) or _NONE
        sizes = (
            f"{count_text(group.size(arm))} → {group.value('arms', 'effective_size', arm=arm):,.0f}"
            for arm in study.arm_names
        )
        rows.append([group.title, *sizes, largest])
    arms = [words.arm_name(study, index) for index in range(len(study.arm_names))]
    return table_of(
        "Effective size before and after weighting",
        ["", *arms, "Largest difference from the target"],
        rows,
        f"Kish's effective size, rounded down at each site to a multiple of {study.min_cell}. A "
        "withheld source counts for 0.",
    )


def sources_sentence(study: Study, groups: Sequence[Group]) -> str:
    """Say how many sources were withheld, were flattened, ended early or lack an arm."""
    others = next((group for group in groups if group.kind == "others"), None)
    if others is None:
        return "There are no other regions."
    meanings = {
        "withheld": "Withheld by a guard, and so lending nothing",
        "flattened": "With flattened weights",
        "ended_early": f"With follow-up that ends before {words.time_text(study, study.horizon)}",
        "lacks_an_arm": "Lacking an arm",
    }
    parts = []
    for tally, meaning in meanings.items():
        named = [g.title for g in groups if g.kind == "site" and g.value("sites", tally)]
        which = f" ({', '.join(named)})" if named else ""
        parts.append(f"{meaning}: {others.value('sites', tally):.0f}{which}.")
    return f"The study has {counted(int(others.value('sites', 'sites')), 'source')}. " + " ".join(
        parts
    )


def of_a_run(result: ResultView) -> list[ReportTable]:
    """Return the tables that describe a run's participants, if the study asked for them."""
    study, groups = result.study, groups_of(result)
    if not groups:
        return []
    return [
        flow(study, groups, sources_sentence(study, groups)),
        *baseline(study, groups),
        *at_risk(study, groups),
        balance(study, groups),
        effective_sizes(study, groups),
    ]
