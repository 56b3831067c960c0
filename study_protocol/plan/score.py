"""The study key `score`: a prognostic score that was fitted elsewhere, as a table of terms."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from study_protocol.base import limits
from study_protocol.base.labels import label_key
from study_protocol.base.records import Name
from study_protocol.plan.keys import Number

SCORE = "prognostic score"  # its name among a cohort's covariates
LARGEST_COEFFICIENT = 1e30


@dataclass(frozen=True)
class Term:
    """A score's term: `coefficient` times a column's number, or times being in `category`."""

    column: str
    category: str | None
    coefficient: float

    @property
    def key(self) -> str:
        """The term's name in the table `score`."""
        return self.column if self.category is None else f"{self.column} = {self.category}"


def terms_of(score: Mapping[str, float] | None, columns: Collection[str] = ()) -> tuple[Term, ...]:
    """Split each key at its "=", unless that is part of the name of one of the known `columns`.

    >>> [(term.column, term.category) for term in terms_of({"AGE": 0.04, "STYPE = TACS": 0.9})]
    [('AGE', None), ('STYPE', 'TACS')]
    """
    known = {label_key(name): name for name in columns}
    terms = []
    for key, coefficient in (score or {}).items():
        signs = [at for at, letter in enumerate(key) if letter == "="]
        cuts = [at for at in (len(key), *signs) if label_key(key[:at]) in known]
        cut = (*cuts, *signs, len(key))[0]
        column = known.setdefault(label_key(key[:cut]), key[:cut].strip())
        category = key[cut + 1 :].strip() if cut < len(key) else None
        terms.append(Term(column, category, coefficient))
    return tuple(terms)


def _table(value: Any) -> Any:
    if not isinstance(value, Mapping) or any(isinstance(v, Mapping) for v in value.values()):
        raise ValueError(
            'expected a table of coefficients, such as score.AGE = 0.04 and score."SEX = M" = 0.2'
        )
    if len(value) > limits.MAX_COLUMNS:
        raise ValueError(f"the limit is {limits.MAX_COLUMNS} terms")
    return dict(value)


Coefficient = Annotated[Number, Field(ge=-LARGEST_COEFFICIENT, le=LARGEST_COEFFICIENT)]
# A survey that could fit nothing gives an empty table, which means no score.
Score = Annotated[
    Mapping[Name, Coefficient], BeforeValidator(_table), AfterValidator(lambda table: table or None)
]
