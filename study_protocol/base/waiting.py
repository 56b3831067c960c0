"""Waiting for something that sends no signal."""

import time
from collections.abc import Iterator


def polling(seconds: float | None, every: float = 0.1) -> Iterator[float]:
    """Yield the seconds waited so far: at once, and then after each pause of `every` seconds.

    It ends after `seconds`, or never with `None`. The last turn starts after the time is up, so
    what happened in time is seen even if this process was suspended meanwhile.

    >>> answers = iter([False, False, True])
    >>> any(next(answers) for _ in polling(60, every=0.001))
    True
    >>> list(polling(0.01, every=0.001))[-1] >= 0.01
    True
    """
    started = time.monotonic()
    while True:
        waited = time.monotonic() - started
        yield waited
        if seconds is None:
            time.sleep(every)
        elif waited >= seconds:
            return
        else:
            time.sleep(min(every, seconds - waited))
