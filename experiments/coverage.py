"""Coverage of every interval that a report can print, in each shape of trial, against its truth."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import beta

from experiments import shapes
from experiments.runner import parse_options, run
from experiments.shapes import SHAPES, Shape
from experiments.truths import largest_bias
from experiments.verdicts import ASSUMPTIONS, RIGHT, WITHHELD, Claim, verdicts
from study_protocol.base.errors import DataError
from study_protocol.base.files import write_atomically
from study_protocol.base.records import Array
from study_protocol.plan.catalogue import CATALOGUE
from study_protocol.plan.study import Study

REPLICATES = 400
FLOOR = 0.92
LEAST_BOUND = 0.02  # the `bias_bound` where the sources are not off at all
DROPOUT_HAZARDS = (0.25, 3, 10)
_MONTE_CARLO_LEVEL = 0.975  # one-sided
_HAZARD_COLUMNS = ("Hazard ratio", "Adjusted ratio")
_OTHER_COLUMNS = {
    "band": "Bands",
    "retained": "Retained",
    "interaction": "Interaction",
    "tipping": "Bias tipping",
    "dropout": "Dropouts",
    "p-value": "Tests",
}


@cache
def study(shape: Shape) -> Study:
    """Return the shape's study, with a bias bound that is true and, where sources are off, only
    just.
    """
    bound = max(largest_bias(shape), LEAST_BOUND)
    return shapes.study(shape, bias_bound=bound).replace(dropout_hazards=DROPOUT_HAZARDS)


def _judge(shape: Shape, rng: np.random.Generator) -> dict[Claim, int]:
    return verdicts(shape, shapes.result(shapes.pipeline(shapes.draw(shape, rng), study(shape))))


@cache
def claims(shape: Shape) -> list[Claim]:
    """List every claim that a result in this shape has a row for, read from one large trial's."""
    large = shapes.resized(shape, *(max(region.rows, 400) for region in shape.regions))
    return list(_judge(large, np.random.default_rng(0)))


def replicate(shape: Shape, rng: np.random.Generator) -> Array:
    """Return one trial's verdict on each of `claims`.

    A trial that is refused withholds them all.
    """
    try:
        found = _judge(shape, rng)
    except DataError:
        found = {}
    if unlisted := found.keys() - set(claims(shape)):
        raise ValueError(f"These claims were printed but would not be counted: {unlisted}")
    return np.array([found.get(claim, WITHHELD) for claim in claims(shape)], dtype=np.int8)


def _column(claim: Claim) -> str:
    """Return the column of the summary in which a claim counts."""
    if claim.kind != "interval":
        return _OTHER_COLUMNS[claim.kind]
    entry = CATALOGUE[claim.estimand]
    if entry.reads("median"):
        return "Medians"
    if entry.is_fused or claim.method == "shrunk":
        return f"`{claim.method}`"
    return _HAZARD_COLUMNS[entry.adjusted]


def by_claim(shape: Shape, results: Array) -> pd.DataFrame:
    """Compute each claim's coverage among the trials that print it.

    It is a `gap` if its method's assumptions hold and its exact upper confidence limit is under
    `FLOOR`.
    """
    printed, right = (results != WITHHELD).sum(axis=0), (results == RIGHT).sum(axis=0)
    coverage = right / np.where(printed, printed, np.nan)
    table = pd.DataFrame(claims(shape)).assign(
        column=[_column(claim) for claim in claims(shape)],
        promised=[ASSUMPTIONS[claim.method](shape) for claim in claims(shape)],
        withheld=1 - printed / len(results),
        coverage=coverage,
        coverage_mcse=np.sqrt(coverage * (1 - coverage) / np.maximum(printed, 1)),
    )
    at_most = beta.ppf(_MONTE_CARLO_LEVEL, right + 1, printed - right)  # NaN if none is wrong
    return table.assign(gap=table.promised & (at_most < FLOOR))


def by_column(table: pd.DataFrame, results: Array) -> pd.DataFrame:
    """Compute coverage over each column's claims together.

    Claims that are not promised, or never printed, count only if there are no others. The error
    takes each trial as one observation. `lowest` is the least coverage of any one claim that most
    trials print.
    """
    rows = []
    for column, part in table.groupby("column", sort=False):
        for counts in (part.promised, part.withheld < 1):
            part = part[counts[part.index]] if counts[part.index].any() else part
        own = results[:, part.index]
        printed, right = (own != WITHHELD).sum(axis=1), (own == RIGHT).sum(axis=1)
        total = printed.sum() or np.nan
        coverage = right.sum() / total
        error = np.linalg.norm(right - coverage * printed) / total
        promised = part.promised.any()
        rows.append(
            {
                "column": column,
                "promised": promised,
                "withheld": 1 - printed.sum() / own.size,
                "coverage": coverage,
                "coverage_mcse": error,
                "gap": part.gap.any() or (promised and coverage + 1.96 * error < FLOOR),
                "lowest": part.coverage[part.withheld < 0.5].min(),
            }
        )
    return pd.DataFrame(rows)


def markdown(table: pd.DataFrame) -> str:
    """Write a table in Markdown."""
    lines = [table.columns, *table.to_numpy()]
    head, *body = ("| " + " | ".join(map(str, line)) + " |" for line in lines)
    return "\n".join([head, "|---" * table.shape[1] + "|", *body])


def summary(columns: pd.DataFrame) -> str:
    """Write a table of coverage in percent, with a row for each shape.

    Brackets hold the share that is withheld, † marks broken assumptions, and bold marks a gap.
    """

    def cell(row: pd.Series) -> str:
        text = "-" if np.isnan(row.coverage) else f"{100 * row.coverage:.0f}"
        text = f"**{text}**" if row.gap else text if row.promised else f"{text}†"
        return text + (f" ({100 * row.withheld:.0f})" if row.withheld >= 0.05 else "")

    cells = columns.assign(cell=columns.apply(cell, axis=1))
    wide = cells.pivot(index="shape", columns="column", values="cell")
    order = [
        *(f"`{m}`" for m in ASSUMPTIONS),
        "Medians",
        *_HAZARD_COLUMNS,
        *_OTHER_COLUMNS.values(),
    ]
    wide = wide.reindex(index=columns["shape"].unique(), columns=order, fill_value="").fillna("")
    errors = 100 * columns.coverage_mcse[columns.promised]
    return (
        f"{markdown(wide.reset_index(names='Shape'))}\n\nThe Monte Carlo error of a figure without"
        f" † is typically {errors.median():.1f} points, and at most {errors.max():.1f}."
    )


def gaps(table: pd.DataFrame) -> str:
    """List every claim that is under `FLOOR` beyond Monte Carlo error although it is promised."""
    found = table[table.gap].drop(columns=["column", "promised", "gap"])
    promised = (table.promised & table.coverage.notna()).sum()
    heading = (
        f"{len(found)} of {promised:,} figures are under {FLOOR:.0%} beyond Monte Carlo error."
    )
    shares = (100 * found[["withheld", "coverage", "coverage_mcse"]]).round(1)
    return f"{heading}\n\n{markdown(found.assign(**dict(shares)))}" if len(found) else heading


def main() -> None:
    """Simulate every shape, and save the tables of coverage."""
    options = parse_options("coverage", __doc__, REPLICATES)
    results = run(options, replicate, SHAPES)
    tables = {name: by_claim(SHAPES[name], found) for name, found in results.items()}
    summaries = {name: by_column(tables[name], found) for name, found in results.items()}
    table, columns = (
        pd.concat(parts, names=["shape"]).reset_index(level=0).reset_index(drop=True)
        for parts in (tables, summaries)
    )
    options.save("coverage_by_claim", table)
    options.save("coverage", columns)
    text = f"{summary(columns)}\n\n{gaps(table)}\n"
    write_atomically(options.out / "coverage.md", text)
    print(f"\n{text}")


if __name__ == "__main__":
    main()
