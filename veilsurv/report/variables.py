"""Calling covariates by the labels and units of the study's `variables`."""

import re
from collections.abc import Iterable

from study_protocol.base.labels import label_key
from study_protocol.plan.study import Study
from veilsurv.report.style import short

_QUOTED = re.compile(r"""([Cc]olumn )?(?<!\w)('[^']*'|"[^"]*")(?!\w)""")


def titles(study: Study, columns: Iterable[str], between: str = ", ") -> str:
    """List some of the study's columns by their titles."""
    return between.join(map(study.column_title, columns))


def titled(study: Study, column: str, longest: int = 1000) -> str:
    """Return the title of a covariate, or of a column made from it, such as "SEX = F".

    A label is cut so that the category after it still fits in `longest` characters.

    >>> keys = dict(target="A", time="t", event="d", treatment="arm", horizon=1)
    >>> study = Study(**keys, variables={"AGE": {"label": "Age", "unit": "years"}})
    >>> titled(study, "AGE squared"), titled(study, "AGE2")
    ('Age (years) squared', 'AGE2')
    """
    if label_key(column) in map(label_key, study.named_columns):
        return study.column_title(column)
    for name in sorted(study.variables or (), key=len, reverse=True):
        if found := re.fullmatch(rf"({re.escape(name)})( = .*| squared| missing|)", column, re.I):
            return short(study.column_title(found[1]), max(longest - len(found[2]), 12)) + found[2]
    return column


def with_titles(study: Study, note: str) -> str:
    """Put titles for the quoted names in a note. One about a file's column keeps its name too."""

    def title(found: re.Match[str]) -> str:
        name = found[2][1:-1]
        if (shown := titled(study, name)) == name:
            return found[0]
        if not found[1]:
            return f"'{shown}'"
        own = study.variable(name)
        about = ", ".join(filter(None, [own.label, own.unit]))
        return f"{found[0]} ({about})" if about else found[0]

    return _QUOTED.sub(title, note) if study.variables else note
