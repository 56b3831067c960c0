"""What a site or the coordinator accepts as a briefing, a summary or a result."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from secure_agg import ring
from site_app.estimation.source import compare
from study_protocol.base.errors import ProtocolError
from study_protocol.exchange.wire import pack, unpack
from study_protocol.inference.borrowing import source_terms
from study_protocol.inference.briefing import Briefing
from study_protocol.inference.fusion import fuse
from study_protocol.inference.summaries import TargetSummary
from tests.federated import mutate
from tests.helpers import models, study, trial

FRAME = trial()


@pytest.mark.parametrize(
    "change",
    [
        {"reference": [[[float("nan")] * 4] * 2]},
        {"channel_variance": [[0.0] * 4] * 2},
        {"sizes": [0.0, 50.0]},
        {"basis_mean": [0.0, 1e6]},
        {"basis_spread": [1e-8, 1.0]},
        {"encoding": {"codes": [{"name": "age", "squared": True}]}},
        {"model": [[{"coefficients": [0, 60], "ends": [60], "rates": [1.0]}]] * 2},
        {"model": [[{"coefficients": [0, 0], "ends": [60], "rates": [1e9]}]] * 2},
        {"model": [[{"coefficients": [0, 0], "ends": [60], "rates": [1.0]}]] * 3},
        {"private": {"censoring": [[1] * 4] * 2, "variance": [1, 1], "slope": [[0] * 4] * 2}},
        {"basis_mean": [0.0]},
        {"basis_spread": [0.0, 1.0]},
        {"encoding": {"codes": [{"name": "salary"}, {"name": "age"}]}},
        {"model": [[{"coefficients": [0, 0], "ends": [3], "rates": [1.0]}]] * 2},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_impossible_briefing_is_refused(clear, change):
    sound = clear[1].model_dump()
    assert change.keys() <= sound.keys()
    unpack(msgpack.packb(sound), Briefing).check(study())
    with pytest.raises(ProtocolError):
        unpack(msgpack.packb(sound | change), Briefing).check(study())


@pytest.mark.slow
@settings(max_examples=300)
@given(st.data())
def test_fuzzed_summaries_are_rejected_or_usable(clear, data):
    model, record = data.draw(st.sampled_from([(TargetSummary, clear[0]), (Briefing, clear[1])]))
    try:
        parsed = unpack(msgpack.packb(mutate(record.model_dump(), data)), model)
        parsed.check(study())
    except ProtocolError:
        return
    assert unpack(pack(parsed), model).model_dump() == parsed.model_dump()
    if model is TargetSummary:
        fuse(study(), parsed, sum(clear[2])).check(study())
    else:
        terms = source_terms(study(), compare(models(FRAME)[1], parsed))
        assert (np.abs(terms) <= ring.MAX_VALUE).all()
