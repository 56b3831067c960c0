"""Hold an invitation's deadline against a site's policy and its clock."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta

from site_app.custody.approval import Approval
from site_app.custody.folder import SiteFolder
from study_protocol.exchange.deadline import EXTEND, days_left, has_passed, readable
from study_protocol.exchange.invitation import Invitation


def objections(folder: SiteFolder, invitation: Invitation) -> Iterator[str]:
    """Say why the site cannot approve the invitation's deadline, if it cannot."""
    if (deadline := invitation.deadline) is None:
        return
    limit, days = folder.policy.max_key_days, days_left(deadline)
    if has_passed(deadline):
        yield (
            f"the deadline {readable(deadline)} has passed. Ask the coordinator for an invitation "
            f"with a later one, which `{EXTEND}` makes."
        )
    elif days > limit:
        yield (
            f"the deadline {readable(deadline)} is more than {limit:g} days away, and max_key_days "
            f"is {limit:g}. Raise max_key_days to {math.ceil(days)} in "
            f"{folder.path / 'policy.toml'}, or ask the coordinator for an earlier deadline."
        )


def share_expiry(folder: SiteFolder, approval: Approval) -> datetime | None:
    """Return when a key share ends under an approval with a deadline.

    That is the deadline, unless `max_key_days` has been lowered since the approval.
    """
    if (deadline := approval.invitation.deadline) is None:
        return None
    approved = datetime.fromisoformat(approval.entry.time)
    return min(deadline, approved + timedelta(days=folder.policy.max_key_days))


def overdue(approval: Approval) -> str:
    """Say that the approval's deadline has passed and what to do, or return an empty text."""
    if (deadline := approval.invitation.deadline) is None or not has_passed(deadline):
        return ""
    return (
        f"the deadline {readable(deadline)} has passed, so this site keeps no key share and sends "
        "nothing but its signature of a result. If there is no result yet, the coordinator sets a "
        f"later one with `{EXTEND}`, and you approve the new invitation"
    )
