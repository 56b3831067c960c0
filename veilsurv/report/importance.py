"""Decides which notes could change a reader's decision, and which belong with the diagnostics.

Notes are stored as sentences, so they are known by their wording. One that is not recognised is
shown, so that neither a new note nor a change of wording can hide anything.
"""

import re

from site_app.review.diagnostics import SiteDiagnostics
from veilsurv.report.view import ResultView

_FEW_ROWS = 0.02  # of a site's rows
LARGE_SHARE = 0.1  # of a site's rows, or of all the sources' rows

_DEPLOYMENT = re.compile(r"Across machines, the default policy")
_ROUTINE = re.compile(
    r"^(In the whole file: )?[Ll]eft out [\d,]+ rows? (of other|in neither arm|.*`where`)"
    r"|[Nn]o subject identifier was found|: collinear in these|: constant within an arm"
    r"|only the other arms are lent|which this study does not use|[Ff]ollow-up is read from"
)
_COUNTED = re.compile(  # these matter by how many rows they are about
    r"Dropped ([\d,]+) rows? with missing values|Imputed missing covariate values \((.*)\)"
    r"|Positivity: ([\d,]+) propensities|['\"].* is outside .* in ([\d,]+) of"
)
_MISSPELT = re.compile(r"Weight 0 goes to ([\d,]+) rows?: the target has")
_NO_WEIGHT = re.compile(r"[Tt]his site has zero weight")
_ABOUT_MODELS = re.compile(  # at a source, these bear only on what is borrowed from it
    r"^(Imbalance:|Positivity:|Overlap with|Weight 0 goes|The diagnostics could|`propensity` says)"
    r"|events? by the horizon|: constant or empty|: separates the|: the arms still differ"
)


def rows_at(site: SiteDiagnostics) -> int:
    """Count the rows that the site analysed."""
    return sum(arm.rows for arm in site.arms)


def share_of_sources(result: ResultView, sites: list[SiteDiagnostics]) -> float:
    """Give these sites' share of the rows of the sources whose diagnostics the result has."""
    sources = (site for site in result.diagnostics.values() if site.role == "source")
    return sum(map(rows_at, sites)) / max(sum(map(rows_at, sources)), 1)


def lends_less(site: SiteDiagnostics) -> bool:
    """Return whether a source has no weight, for some results or for all."""
    return site.role == "source" and any(map(_NO_WEIGHT.search, site.findings))


def run_note_matters(text: str) -> bool:
    """Return whether a note on the whole run matters. Advice on deploying it later does not."""
    return not _DEPLOYMENT.match(text)


def site_note_matters(result: ResultView, site: SiteDiagnostics, text: str) -> bool:
    """Return whether a site's note could change what a reader makes of the result."""
    if _ROUTINE.search(text):
        return False
    # A site's own copy is read by those who can mend its data.
    central = site.role == "target" or result.run.mode == "site"
    large = share_of_sources(result, [site]) >= LARGE_SHARE
    bears_on_conclusion = central or (large and result.study.bias_bound is not None)
    if found := _COUNTED.match(text):
        counts = re.findall(r"(?:^|, )(\d[\d,]*)", found[found.lastindex or 0])
        many = max(map(_number, counts), default=rows_at(site)) > _FEW_ROWS * rows_at(site)
        return many and (bears_on_conclusion or (large and text.startswith("Dropped")))
    if found := _MISSPELT.match(text):
        return _number(found[1]) > LARGE_SHARE * rows_at(site) and (central or large)
    if _NO_WEIGHT.search(text):
        return central  # one note sums up the others
    return bears_on_conclusion or not _ABOUT_MODELS.search(text)


def _number(digits: str) -> int:
    return int(digits.replace(",", ""))
