"""Read a baseline column, and hold it against what the score and the description expect."""

import json

import numpy as np

from site_app.cohort import Covariate
from site_app.reading.advice import codes_table, either
from site_app.reading.column import code_key
from site_app.reading.covariates import read_covariate
from site_app.reading.reading import Reading
from study_protocol.base.errors import suggest


def read_baseline(reading: Reading, name: str) -> Covariate:
    """Read a covariate, a stratum or a column of the score."""
    column = read_covariate(reading, name)
    for term in (term for term in reading.study.score_terms if term.column == name):
        if term.category is None and (np.isnan(column.numbers()) > np.isnan(column.values)).any():
            example = f'score."{name} = {(column.spellings or ("",))[-1]}" = 0.5'
            advice = either(
                reading,
                site=f"Give each code its number under {codes_table(name)}.",
                study=f"Give each category its own term, as in {example}.",
            )
            reading.doubt(f"`score` takes column {name!r} as numbers, but it holds text. {advice}")
        elif term.category and not (column.positions([code_key(term.category)]) == 0).any():
            hint = suggest(term.category, column.spellings or ())
            reading.note_file(f"The score's term {term.key!r} matches 0 rows.{hint}")
    study = reading.study
    if study.described_as and column.labels and name in study.measured and name not in study.levels:
        found = ", ".join(json.dumps(text, ensure_ascii=False) for text in column.spellings or ())
        reading.doubt(
            f"Column {name!r} holds categories, and to count them every site needs the same list. "
            f"The study must give it, as in levels.{name} = [{found:.300}]."
        )
    return column
