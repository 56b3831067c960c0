"""The bytes of a whole run, by the number of sources: python -m experiments.traffic"""

import argparse
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from experiments.runner import HERE
from fl_strategy.coordinator import Coordinator
from study_protocol.base.files import write_atomically
from study_protocol.plan.study import Study
from veilsurv.flower.local import LocalSites
from veilsurv.local.federation import Federation

ROWS = 200  # at each site; the traffic does not depend on it


def _federation(sources: int) -> Federation:
    rng, rows = np.random.default_rng(0), ROWS * (sources + 1)
    days = np.ceil(rng.exponential(400, rows))
    frame = pd.DataFrame(
        {
            "site": np.repeat([f"site {number}" for number in range(sources + 1)], ROWS),
            "days": np.minimum(days, 400),
            "event": (days <= 400).astype(int),
            "arm": rng.integers(0, 2, rows),
            "age": rng.normal(60, 10, rows),
        }
    )
    columns = {"site": "site", "time": "days", "event": "event", "treatment": "arm"}
    return Federation(Study(target="site 0", covariates=["age"], horizon=360, **columns), frame)


def measure(sources: int) -> dict[str, float]:
    """Measure the megabytes of one real run of a default study, and the coordinator's
    CPU seconds.
    """
    sites, sent, received = LocalSites(_federation(sources)), Counter[str](), Counter[str]()
    coordinator, seconds, largest = Coordinator(sites.agreement), 0.0, 0
    while not coordinator.finished:
        replies = {}
        for site, request in coordinator.requests.items():
            replies[site] = sites.participants[site].handle(request)
            received[site] += len(request)
            sent[site] += len(replies[site])
            largest = max(largest, len(request))
        started = time.process_time()
        coordinator.absorb(replies)
        seconds += time.process_time() - started
    target, source = sites.agreement.sites[:2]
    sizes = {
        "source_sends": sent[source],
        "source_receives": received[source],
        "target_sends": sent[target],
        "target_receives": received[target],
        "coordinator_sends": received.total(),
        "largest_message": largest,
    }
    megabytes = {name: size / 1e6 for name, size in sizes.items()}
    signed = len(coordinator.signatures)
    return {"sources": sources, "signed": signed, **megabytes, "coordinator_cpu_s": seconds}


def main() -> None:
    """Save and print the traffic of a run for each number of sources."""
    parser = argparse.ArgumentParser("python -m experiments.traffic", description=__doc__)
    parser.add_argument("sources", type=int, nargs="*", default=[3, 10, 50])
    parser.add_argument("--out", type=Path, default=HERE / "results", help="for traffic.csv")
    args = parser.parse_args()
    with threadpool_limits(1):
        table = pd.DataFrame(map(measure, args.sources))
    args.out.mkdir(parents=True, exist_ok=True)
    write_atomically(args.out / "traffic.csv", table.to_csv(index=False, float_format="%.4g"))
    print(table.to_string(index=False, float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
