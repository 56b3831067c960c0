"""What the coordinator keeps of runs over a network. The sites are real, on a grid in-process."""

import errno
import os
from contextlib import contextmanager

import pytest

from site_app.client_app import make_client_app
from tests.faults import inject_faults
from tests.helpers import KEYS, assert_same
from tests.site_folders import FRAME, Folders, cli
from veilsurv import Result, fit
from veilsurv.flower.link import InProcessGrid
from veilsurv.output import storage


class Network(Folders):
    """`runs` counts the runs. `after_run` is called when the servers stop."""

    runs, silent = 0, ()

    def after_run(self):
        pass

    @contextmanager
    def services(self, folder, endpoint, cards, say):
        self.runs += 1
        yield None, {card.name: 2 + "ABCD".index(card.name) for card in cards}
        self.after_run()

    def grid(self, link, on_contact):
        sites, silent = self.participants("ABCD"), self.silent

        class Grid(InProcessGrid):
            def pull_messages(self, message_ids):
                replies = super().pull_messages(message_ids)
                return [
                    r
                    for r in replies
                    if (r.metadata.message_type, r.metadata.src_node_id) != silent
                ]

            def close(self):
                pass

        return Grid(make_client_app(lambda _, site, request: sites[site].handle(request)), 4)

    def coordinate(self, *options):
        return cli("coordinator", "run", self.root / "hub", "--out", self.root / "out", *options)

    def signed_result(self, folder=None):
        result = Result.load(folder or self.root / "out")
        assert result.run.attestation.signers() == ["A", "B", "C"]
        return result


@pytest.fixture
def trial(tmp_path, monkeypatch):
    trial = Network(tmp_path)
    trial.add_site("D", FRAME[FRAME.site == "C"].head(120))
    trial.agree("ABCD")
    monkeypatch.setattr("veilsurv.deploy.coordinate.services", trial.services)
    monkeypatch.setattr("veilsurv.deploy.coordinate.SteadyGrid", trial.grid)
    monkeypatch.setattr(Result, "files", Result.data_files)  # drawing takes seconds
    return trial


def fill_disk(monkeypatch, folder):
    """From now on, no file below `folder` can be made, until the returned list is emptied."""
    full, mkdir = [True], os.mkdir

    def making(path, *arguments, **options):
        if full and str(path).startswith(str(folder)) and not os.path.exists(path):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        mkdir(path, *arguments, **options)

    monkeypatch.setattr(os, "mkdir", making)
    return full


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["finished", "D is silent"])
def test_sums_that_would_subtract_are_declined_before_any_site_is_asked(trial, capsys, ending):
    if ending == "finished":
        assert trial.coordinate() == 0
    else:
        trial.silent = ("query.contribute", 5)
        assert trial.coordinate("--timeout", 1) == 1
    assert trial.coordinate("--without", "D") == 2
    assert "B, C already contributed among another set" in capsys.readouterr().err
    assert trial.runs == 1
    assert trial.coordinate("--without", "D", "--restart") == 1
    assert "'B' refused: it has contributed these rows" in capsys.readouterr().err


@pytest.mark.slow
def test_a_source_that_was_silent_before_any_ciphertext_can_be_left_out(trial, capsys):
    trial.silent = ("query.prepare", 5)
    assert trial.coordinate("--timeout", 1) == 1
    assert "you may run again --without it" in capsys.readouterr().err
    assert trial.coordinate("--without", "D") == 0


@pytest.mark.slow
def test_a_full_disk_after_a_run_costs_no_signature_and_no_second_run(trial, monkeypatch, capsys):
    (trial.root / "out").mkdir()
    full = fill_disk(monkeypatch, trial.root / "out")
    assert trial.coordinate("--without", "D") == 1
    assert "The signed result is safe in" in capsys.readouterr().err
    full.clear()
    assert (trial.coordinate("--without", "D"), trial.runs) == (0, 1)
    assert "This is the result of the run that finished on" in capsys.readouterr().err
    (kept,) = (trial.root / "hub/results").iterdir()
    assert trial.signed_result().run == trial.signed_result(kept).run
    assert_same(trial.signed_result(), fit(FRAME, **KEYS))
    assert (trial.coordinate("--without", "D"), trial.runs) == (0, 2)


@pytest.mark.slow
def test_if_every_disk_fills_the_result_waits_in_memory_for_space(trial, monkeypatch, capsys):
    def fill_until_the_first_pause():
        full = fill_disk(monkeypatch, trial.root)
        monkeypatch.setattr("time.sleep", lambda seconds: full.clear())

    trial.after_run = fill_until_the_first_pause
    assert trial.coordinate("--without", "D") == 0
    assert "The result is only in memory" in capsys.readouterr().err
    trial.signed_result()


@pytest.mark.slow
def test_if_the_coordinators_disk_fills_the_result_goes_straight_to_its_folder(trial, monkeypatch):
    trial.after_run = lambda: fill_disk(monkeypatch, trial.root / "hub")
    assert trial.coordinate("--without", "D") == 0
    trial.signed_result()


@pytest.mark.slow
def test_replacing_a_result_can_be_repeated_whichever_write_fails(tmp_path):
    """What can be loaded in between is wholly the old result or wholly the new one."""
    out = tmp_path / "out"
    old = {"run.json": b"1", "estimates.csv": b"1", "report.html": b"1", "figures/old.svg": b"1"}
    new = {"estimates.csv": b"2", "run.json": b"2", "report.html": b"2", "figures/new.svg": b"2"}
    storage.write_folder(out, old)
    (out / "notes.txt").write_bytes(b"mine")

    def command():
        try:
            storage.write_folder(out, new)
        except ValueError:
            return 2
        return 0

    def recover():
        try:
            assert len({storage.read_file(out, n) for n in ("run.json", "estimates.csv")}) == 1
        except ValueError as error:
            assert "was interrupted" in str(error)  # noqa: PT017
        storage.write_folder(out, new)
        files = {p.relative_to(out).as_posix(): p.read_bytes() for p in out.rglob("*.*")}
        assert files == storage.with_manifest(new) | {"notes.txt": b"mine"}

    tally = inject_faults(tmp_path, command, recover)
    assert not tally.failures, tally
    print(tally)
