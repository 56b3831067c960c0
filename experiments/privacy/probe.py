"""Can a dishonest target read one person's arm and event time, by the briefing that it sends?

It knows the person's exact age, which nobody else has. Its model predicts no events, so the sums
hold the weighted share of rows with an event, and it names the arm and window of the largest jump.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd

from experiments import designs
from experiments.privacy import views
from experiments.runner import parse_options, run
from site_app.cohort import Cohort
from site_app.estimation.source import MIN_EFFECTIVE_SIZE, compare
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array
from study_protocol.inference.briefing import ArmModel, Briefing, CovariateCode, Encoding
from veilsurv.local.pipeline import Pipeline

AGE, WEIGHT, _ = designs.COVARIATES
STUDY = designs.study(times=(), basis="quadratic", propensity=0.5)
SITES = tuple(replace(site, log_rate=-2.0) for site in designs.federation("homogeneous"))
DEFENCES = ("guards off", "guards on", "guards on, with DP")
Shape = tuple[list[CovariateCode], list[float]]  # the encoding, and the mean of its columns


def _honest(age: float, weight: float) -> Shape:
    return [CovariateCode(name=AGE, centre=25, scale=10)], [0]


def _window(age: float, weight: float, scale: float, square: float = 0) -> Shape:
    """Craft a square that is 0 at that age alone, and whose weighted mean is to be `square`."""
    return [CovariateCode(name=AGE, centre=age, scale=scale, squared=True)], [0, square]


def _two_windows(age: float, weight: float) -> Shape:
    """Craft gentle windows on two covariates, which together favour people at the person's risk."""
    centres = {AGE: age, WEIGHT: weight}
    codes = [CovariateCode(name=n, centre=at, scale=5, squared=True) for n, at in centres.items()]
    return codes, [0, 1, 0, 1]


def _lone_category(age: float, weight: float, share: float) -> Shape:
    """Craft categories of whole years: two common ages, and that age with `share` of the weight."""
    levels = tuple(map(label_key, (round(age), round(age) + 1, age)))
    return [CovariateCode(name=AGE, levels=levels)], [(1 - share) / 2, share]


def _window_in_a_group(age: float, weight: float) -> Shape:
    """Craft a window among only the few dozen people who share a second known covariate."""
    group = CovariateCode(name=WEIGHT, levels=(label_key(weight),))
    return [group, *_window(age, weight, 3)[0]], [0, 0]


def _group(age: float, weight: float) -> Shape:
    """Craft a briefing that keeps only the person's centre, and weights nobody."""
    return [CovariateCode(name=WEIGHT, levels=(label_key(weight),))], []


CENTRE, CENTRE_ROWS = "one small centre on its own", 30
LOW_RISK = "gentle windows on a person at low risk"
# Each with whether the others' ages are in whole years.
ATTACKS: dict[str, tuple[Callable[[float, float], Shape], bool]] = {
    "an honest encoding": (_honest, False),
    "a narrow window on age": (partial(_window, scale=1e-3), False),
    "a wide window on age": (partial(_window, scale=3), False),
    "age as a lone category": (partial(_lone_category, share=0.999), True),
    "the same, weighted under threefold": (partial(_lone_category, share=0.07), True),
    "a window within a small group": (_window_in_a_group, False),
    CENTRE: (_group, False),
    # These aim to be flattened and not withheld.
    "a gentle window on age": (partial(_window, scale=3, square=1), False),
    LOW_RISK: (_two_windows, False),
}


def crafted(honest: Briefing, shape: Shape) -> Briefing:
    """Turn an honest briefing into one with this encoding and a model that predicts no events."""
    codes, mean = shape
    silent = ArmModel(
        coefficients=np.zeros(len(mean)), ends=honest.model[0][0].ends[-1:], rates=[0]
    )
    changes = {
        "encoding": Encoding(codes=tuple(codes)),
        "basis_mean": np.array(mean, dtype=float),
        "basis_spread": np.full(len(mean), 0.1),
        "model": ((silent,),) * len(honest.model),
        "channel_variance": np.ones_like(honest.channel_variance),  # so that nobody is too far
    }
    return honest.model_copy(update=changes)


@contextmanager
def _guards(*, on: bool) -> Iterator[float]:
    """Switch a source's guards on or off, and yield the floor on an arm's effective size."""
    lifted = {
        "site_app.models.density_ratio.CAP": 1e9,
        "site_app.models.density_ratio.STANDS_OUT": 1e300,
        "site_app.estimation.source.FARTHEST": np.inf,
        "site_app.models.encoding.FARTHEST": 1e4,
        "site_app.estimation.source._SHARE_OF_EVENTS": 0,
        "site_app.estimation.source.FEWEST_IN_A_CATEGORY": 0,
    }
    with ExitStack() as patches:
        for name, value in () if on else lifted.items():
            patches.enter_context(patch(name, value))
        yield MIN_EFFECTIVE_SIZE if on else 0


def _as_recorded(cohort: Cohort, ages: Array) -> Cohort:
    """Return the cohort with these ages, and the second covariate in steps of 2."""
    age, weight, other = cohort.covariates
    rounded = replace(weight, values=2 * (weight.values / 2).round())
    return replace(cohort, covariates=(replace(age, values=ages), rounded, other))


def replicate(attack: str, rng: np.random.Generator) -> Array:
    """Attack a person with an event, and return whether that succeeds under each of `DEFENCES`."""
    (shape, whole_years), cohorts = ATTACKS[attack], designs.draw(SITES, rng)
    ages = [c.covariates[0].values.round(0 if whole_years else 9) for c in cohorts]
    own = cohorts[1]
    with_event = np.flatnonzero(own.event & (own.time <= STUDY.horizon))
    person = rng.choice(with_event)
    if attack == LOW_RISK:
        x = np.array([covariate.values[with_event] for covariate in own.covariates])
        person = with_event[SITES[1].event_rate(x, 0).argmin()]
    ages[1][person] += 0.37 if whole_years else 0
    cohorts = [_as_recorded(cohort, values) for cohort, values in zip(cohorts, ages, strict=True)]
    if attack == CENTRE:
        others = rng.permutation(np.delete(np.arange(len(own)), person))[: CENTRE_ROWS - 1]
        cohorts[1].covariates[1].values[[person, *others]] = -1
    truth = own.arm[person], np.searchsorted(STUDY.times, np.ceil(own.time[person]))
    exact, noisy, found = Pipeline(STUDY, cohorts), Pipeline(views.private(STUDY), cohorts), []
    for defence, pipeline in zip(DEFENCES, (exact, exact, noisy), strict=True):
        briefing = crafted(
            pipeline.prepared[1], shape(*(c.values[person] for c in cohorts[1].covariates[:2]))
        )
        briefing.check(pipeline.study)
        with _guards(on="on" in defence) as floor:
            released = [compare(site, briefing, floor) for site in pipeline.sites[1:]]
        curves = views.residuals(views.SUMMED, pipeline.study, briefing, released)[0, :, :-1]
        jumps = np.nan_to_num(np.diff(curves, prepend=0)) + 1e-12 * rng.random(curves.shape)
        found.append(np.unravel_index(jumps.argmax(), jumps.shape) == truth)
    return np.array(found, dtype=float)


def main() -> None:
    """Run every attack, and save the table."""
    options = parse_options("privacy.probe", __doc__, replicates=100)
    results = run(options, replicate, {name: name for name in ATTACKS})
    rows = [{"attack": name, **views.mean_and_error(DEFENCES, r)} for name, r in results.items()]
    options.save("privacy_probe", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
