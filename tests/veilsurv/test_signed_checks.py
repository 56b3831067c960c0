"""The tests and the dropout rows, from sites that exchange files to a verified result."""

import pandas as pd

from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME
from tests.veilsurv.test_file_exchange import Exchange
from veilsurv import Result, fit
from veilsurv.output import storage

ASKED = {
    "estimands": ["survival_difference", "adjusted_hazard_ratio"],
    "methods": ["others"],
    "dropout_hazards": [1, 2],
}


def test_they_equal_fits_and_verify_refuses_a_changed_or_missing_table(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "step-keys"))
    monkeypatch.setattr(Result, "files", lambda result: result.files_from(None))  # drawing is slow
    exchange = Exchange(tmp_path, capsys)
    for name in "ABC":
        exchange.set_policy(name, allow_overall=True)
    exchange.agree(**ASKED)
    exchange.rounds(5)
    signed, plain = Result.load(exchange.out), fit(FRAME, **KEYS | ASKED)
    assert_same(signed, plain, 1e-7)
    assert signed.context.dropouts == plain.context.dropouts != ()
    covered = exchange.verify().split("Not covered")[0]
    files = {
        name: (exchange.out / name).read_bytes() for name in storage.listed_files(exchange.out)
    }
    for name, column in (("tests", "p_value"), ("dropout", "lower")):
        table, file = getattr(signed, name), f"{name}.csv"
        pd.testing.assert_frame_equal(table, getattr(plain, name), rtol=1e-7)
        assert file in covered
        changed = storage.to_csv(table.assign(**{column: table[column] / 2}))
        for others in (files | {file: changed}, {n: files[n] for n in files if n != file}):
            storage.write_folder(exchange.out, others)
            assert f"{file} is not what follows" in exchange.verify(status=1)
