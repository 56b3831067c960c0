"""List the reasons for which a site refuses. It sends only the code, and no text of its own."""

from typing import Literal

from study_protocol.base.errors import VeilsurvError

Code = Literal[
    "version",
    "malformed",
    "not_approved",
    "outdated_approval",
    "aborted",
    "expired",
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
    "order": "the request was out of order, or the site was restarted during the run",
    "replay": "it has seen this run before",
    "verification": "a key, signature or briefing did not verify",
    "data": "its data cannot be analysed; its steward can see why with `veilsurv check`",
    "changed_data": "its data changed since its steward approved the study; it must approve anew",
    "newer_approval": "its steward approved other rows during the run. If this is a new data cut, "
    "wait until every site has approved it, and then start the run again",
    "changed_briefing": "the target's briefing changed since it took one; it must approve anew",
    "other_sources": "it has contributed these rows among another set of sources, "
    "and two sums would subtract; run again with that set",
    "wrong_result": "the published result is not what it computed from the signed messages",
    "internal": "it hit an error of its own, which is in its local log",
}


def reason(code: Code) -> str:
    """Put a refusal's code into words, for a message that names the site."""
    return _REASONS.get(code, f"the study does not meet the rule `{code}` of its policy")


class Refused(VeilsurvError):
    """A site raises this to refuse a request. Only its steward sees `detail`."""

    def __init__(self, code: Code, detail: str = "") -> None:
        self.code: Code = code
        super().__init__(detail or reason(code))
