"""List the reasons for which a site refuses. It sends only the code, and no text of its own."""

from collections.abc import Iterable
from typing import Literal

from study_protocol.base.errors import VeilsurvError

Code = Literal[
    "version",
    "malformed",
    "not_approved",
    "outdated_approval",
    "aborted",
    "expired",
    "deadline",
    "order",
    "replay",
    "verification",
    "data",
    "changed_data",
    "newer_approval",
    "changed_briefing",
    "other_sources",
    "wrong_result",
    "min_sources",
    "min_rows",
    "min_events",
    "min_cell",
    "min_difference",
    "max_parameters_per_row",
    "max_times",
    "min_time_gap",
    "allowed_columns",
    "allow_publish_weights",
    "allow_cv",
    "allow_overall",
    "allow_description",
    "allow_survey",
    "allow_named_description",
    "require_privacy",
    "max_epsilon",
    "max_delta",
    "privacy_budget",
    "internal",
]

_REASONS: dict[Code, str] = {
    "version": "it speaks another protocol version; install the same veilsurv everywhere",
    "malformed": "the request was malformed or too large",
    "not_approved": "its steward has not approved this study with this roster (not_approved)",
    "outdated_approval": "its steward approved the study under an earlier protocol, in which less "
    "left a site, and must approve the same invitation again",
    "aborted": "the coordinator gave the run up; ask it why",
    "expired": "its key share expired before the run was finished; start the run again",
    "deadline": "the deadline that its steward approved has passed; it must approve a later one",
    "order": "the request was out of order, or the site was restarted during the run",
    "replay": "it has seen this run before",
    "verification": "a key, signature or briefing did not verify",
    "data": "its data cannot be analysed; its steward can see why with `veilsurv check`",
    "changed_data": "its data changed since its steward approved the study",
    "newer_approval": "its steward approved other rows during the run",
    "changed_briefing": "a target's briefing changed, and one approval covers only one",
    "other_sources": "it has contributed these rows among another set of sources, "
    "or joins an earlier sum, and its steward has not accepted what two sums would show",
    "wrong_result": "the published result is not what it computed from the signed messages",
    "internal": "it hit an error of its own, which is in its local log",
}


def reason(code: Code) -> str:
    """Put a refusal's code into words, for a message that names the site."""
    return _REASONS.get(code, f"the study does not meet the rule `{code}` of its policy")


# Why a run was given up, as every site is told. It names no site, and no rule of a policy.
Cause = Literal["", "restart", "left_out", "other_rows", "other_sources"]
NEW_CUT = (
    "The coordinator names the new cut with `veilsurv coordinator amend HUB --data-cut NAME`, and "
    "every site then approves the new invitation"
)
_CAUSES: dict[Cause, str] = {
    "": "; ask it why",
    "restart": ", and starts another",
    "left_out": ", and goes on without this site",
    "other_rows": f", because a site's rows have changed. {NEW_CUT}",
    "other_sources": ", because its sum would subtract from an earlier one among other sources, "
    "and a steward has not accepted what the two would show. Once each has, it starts another",
}


def cause_for_all(codes: Iterable[Code]) -> Cause:
    """Return what all sites are told of a run that ended with these refusals."""
    if (given := set(codes)) & {"changed_briefing", "changed_data", "newer_approval"}:
        return "other_rows"
    return "other_sources" if "other_sources" in given else ""


def given_up(cause: Cause) -> str:
    """Tell a site's steward that a run was given up, why, and what follows."""
    return f"the coordinator gave this run up{_CAUSES[cause]}"


class Refused(VeilsurvError):
    """A site raises this to refuse a request. Only its steward sees `detail`."""

    def __init__(self, code: Code, detail: str = "") -> None:
        self.code: Code = code
        super().__init__(detail or reason(code))
