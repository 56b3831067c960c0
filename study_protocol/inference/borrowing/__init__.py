"""The two rules for weighing the sources, behind the one interface `Rule`."""

from dataclasses import replace

import numpy as np

from study_protocol.base.errors import ProtocolError
from study_protocol.base.records import Array
from study_protocol.inference.borrowing.curve import CurveRule
from study_protocol.inference.borrowing.pointwise import PointwiseRule
from study_protocol.inference.borrowing.rule import Rule
from study_protocol.inference.results import Fusion
from study_protocol.inference.terms import Discrepancy, inverse_tolerances
from study_protocol.plan.study import Study


def rule_of(study: Study) -> Rule:
    """Return the rule that the study's key `borrowing` names."""
    return {"curve": CurveRule, "pointwise": PointwiseRule}[study.borrowing](study)


def source_terms(study: Study, source: Discrepancy) -> Array:
    """Return the vector that one source adds to the encrypted sum."""
    return replace(rule_of(study).terms(source), description=source.description).flat(study)


def source_weights(study: Study, source: Discrepancy, fusion: Fusion) -> Array:
    """Return one source's weight in each quantity of a published result."""
    if not np.isin(fusion.inverse_tolerance, inverse_tolerances(study)).all():
        raise ProtocolError("the result names a tolerance that the study does not have")
    return rule_of(study).weights(source, fusion)
