"""A survey's score as lines of a study file."""

import tomli_w

from veilsurv.report.view import ResultView

SCORE_FILE = "score.toml"
_HEADING = "# The survey's prognostic score. Put these lines above any [table] of a study.\n"


def score_file(result: ResultView) -> str:
    """Return the text of score.toml."""
    lines = (f"score.{tomli_w.dumps({key: value})}" for key, value in result.score.items())
    return _HEADING + "".join(lines)
