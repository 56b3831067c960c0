"""Read, show and keep the deadline that an invitation may state.

The fingerprint does not cover it. It changes nothing that is computed, each site holds it against
its own policy, and so it can be moved without making the study another one.
"""

import re
from datetime import UTC, date, datetime, time, timedelta

from study_protocol.base.errors import InputError

EXTEND = "veilsurv coordinator amend HUB --deadline DATE"
_FURTHEST = timedelta(days=3650)  # the most that a policy's `max_key_days` can be


def now() -> datetime:
    """Return the present time, in UTC."""
    return datetime.now(UTC)


def has_passed(deadline: datetime | None) -> bool:
    """Tell whether there is a deadline, and it is over."""
    return deadline is not None and deadline <= now()


def days_left(deadline: datetime) -> float:
    """Return the days from now until the deadline."""
    return (deadline - now()) / timedelta(days=1)


def readable(moment: datetime) -> str:
    """Write a time for a message.

    >>> readable(datetime.fromisoformat("2031-05-06T09:08:07+02:00"))
    '2031-05-06 07:08 UTC'
    """
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def read_deadline(text: str) -> datetime:
    """Read a day (until its end), a time, or days from now. Without an offset it is in UTC."""
    try:
        deadline = _moment(text.strip()).astimezone(UTC).replace(second=0, microsecond=0)
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r:.60} is not a deadline. Give a day (2031-05-31), a time "
            "(2031-05-31T17:00+02:00) or days from now (21d)."
        ) from None
    if has_passed(deadline):
        raise InputError(f"The deadline {readable(deadline)} has passed. Give a later one.")
    if deadline - now() > _FURTHEST:
        raise InputError(f"No site keeps a key until {readable(deadline)}. Give a nearer deadline.")
    return deadline


def _moment(text: str) -> datetime:
    if days := re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?d(?:ays?)?", text):
        return now() + timedelta(days=float(days[1]))
    if re.fullmatch(r"[0-9-]{8,10}", text):
        return datetime.combine(date.fromisoformat(text), time.max, UTC)
    moment = datetime.fromisoformat(text.removesuffix(" UTC"))
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
