"""Makes each change that a command does to its files fail in turn, in a forked process.

    tally = inject_faults(root, command, recover)
    assert not tally.failures, tally

`command()` returns an exit status, and changes files under `root` only. After each fault,
`recover()` repeats it and asserts that nothing was lost. An optional `finish()` then does the rest
of the work. Faults that leave the same files behind are recovered from once, and recoveries that
do are finished once. Afterwards `root` is as it was before.

Every forked process starts from the same files, so all of them take the costly arithmetic, random
keys included, from one rehearsal. `recover()` and `finish()` compute and draw their own.
"""

import builtins
import copy
import errno
import gc
import io
import os
import re
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

from secure_agg import lattice, ring
from study_protocol.inference import analysis_plan

# Each fault, and the changes that it can hit. "Held" is Windows' PermissionError while another
# program has the file open for a moment: the command must then succeed without being repeated.
FAULTS = {
    "kill": {"create", "open", "write", "mkdir", "rename", "remove", "rmdir", "truncate"},
    "full disk": {"create", "write", "flush", "mkdir", "rename"},
    "denied": {"create", "open", "mkdir", "rename", "remove", "rmdir", "truncate"},
    "held": {"open", "rename", "remove"},
}
_COSTLY = {
    lattice: ["new_key_share", "encrypt_zeros", "partial_decryption", "from_ntt"],
    ring: ["expand", "smudging", "decode"],
    analysis_plan: ["fuse"],
}
_NEED_SPACE = {"create", "write", "mkdir"}
_CRASHED = 70
_RANDOM = re.compile(r"\d{8}T\d+Z?|[0-9a-f]{8,}")


@dataclass
class Tally:
    """How many changes the command makes, faults were injected, and outcomes were recovered."""

    changes: int = 0
    injected: int = 0
    recovered: int = 0
    failures: list[str] = field(default_factory=list)

    def __str__(self):
        counts = f"{self.changes} changes, {self.recovered} distinct outcomes"
        title = f"{len(self.failures)} of {self.injected} faults failed ({counts})"
        return "\n".join([title, *self.failures])


class _Disk:
    """Counts the changes under `root`, and fails the one with the index `at`."""

    def __init__(self, root, fault, at):
        self.root, self.fault, self.at = str(root), fault, at
        self.changes, self.hit = [], None

    def install(self):
        real_open, paths = io.open, {}

        def opening(file, mode="r", *arguments, **options):
            opened = real_open(file, mode, *arguments, **options)
            if isinstance(file, int) or not set(mode) & set("wxa+"):
                return opened
            paths[opened.fileno()] = file
            return _File(opened, file, self)

        def fsync(descriptor):
            if descriptor in paths and os.path.isfile(descriptor):
                self.change("flush", paths[descriptor])

        builtins.open = io.open = opening
        os.fsync, time.sleep = fsync, lambda seconds: None
        sys.addaudithook(self._audit)

    def _audit(self, event, arguments):
        if event == "open" and not isinstance(arguments[0], int):
            if arguments[2] & (os.O_WRONLY | os.O_RDWR):
                self.change("open" if os.path.exists(arguments[0]) else "create", arguments[0])
        elif event == "os.rename":
            self.change("rename", arguments[1])
        elif event in ("os.mkdir", "os.remove", "os.rmdir", "os.truncate"):
            path = arguments[0]
            if not isinstance(path, int) and os.path.lexists(path) != (event == "os.mkdir"):
                self.change(event.removeprefix("os."), path)

    def change(self, kind, path, begin=lambda: None):
        """Raise or die if this change is to fail. `begin` does the part that still happens."""
        path = os.path.abspath(os.fsdecode(path))
        audited_twice = kind == "create" and self.changes[-1:] == [(kind, path)] and not self.hit
        if audited_twice or not path.startswith(self.root):
            return
        self.changes.append((kind, path))
        first = len(self.changes) - 1 == self.at
        if first:
            self.hit = path
            begin()
            if self.fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
        if self.fault == "full disk" and (first or (self.hit and kind in _NEED_SPACE)):
            named = () if kind in ("write", "flush") else (path,)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), *named)
        if first or (self.fault == "denied" and path == self.hit):
            raise PermissionError(errno.EACCES, "Access is denied", path)


class _File:
    """An open file, of which a failing write stores the first half."""

    def __init__(self, file, path, disk):
        self._file, self._path, self._disk = file, path, disk

    def __getattr__(self, name):
        return getattr(self._file, name)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._file.close()

    def write(self, data):
        def half():
            self._file.write(data[: len(data) // 2])
            self._file.flush()

        self._disk.change("write", self._path, half)
        return self._file.write(data)


def _spelled(value):
    """Arguments in a form that can be compared and looked up."""
    if isinstance(value, tuple):
        return tuple(map(_spelled, value))
    if isinstance(value, BaseModel):
        return value.model_dump_json()
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


def _rehearsed(command):
    """Run `command` here, and return one that looks up the costly calls that it made.

    A result serves once, and only for the same arguments, so a second key is still a new one.
    """
    calls = {}

    def record(function, key, arguments):
        calls[key] = copy.deepcopy(result := function(*arguments))
        return result

    def replay(function, key, arguments):
        return calls.pop(key) if key in calls else function(*arguments)

    def through(handle, function):
        return lambda *arguments: handle(function, (function, _spelled(arguments)), arguments)

    def run(handle):
        with pytest.MonkeyPatch.context() as patch:
            for module, names in _COSTLY.items():
                for name in names:
                    patch.setattr(module, name, through(handle, getattr(module, name)))
            return command()

    run(record)
    return lambda: run(replay)


def _forked(command, disk):
    """The command's exit status on this disk, and the changes that it made if it survived."""
    with tempfile.TemporaryFile("w+") as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside idle threads
        if (child := os.fork()) == 0:
            status = _CRASHED
            try:
                gc.disable()  # collecting would copy all of the parent's memory
                sys.stdout = sys.stderr = io.StringIO()
                disk.install()
                status = command()
                report.writelines(f"{kind} {path}\n" for kind, path in disk.changes)
            except BaseException:
                report.write(traceback.format_exc())
            finally:
                report.flush()
                os._exit(status or 0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        report.seek(0)
        return status, report.read()


def _files(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def _restore(root, files):
    """Put back `files`, which gives each path's content and permissions."""
    now = _files(root)
    for path in sorted(now.keys() - files.keys(), reverse=True):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path, (content, mode) in sorted(files.items()):
        if content is False:
            path.mkdir(mode, exist_ok=True)
        elif now.get(path) != content:
            path.write_bytes(content)
            path.chmod(mode)


def _outcome(root, before):
    """What differs from `before`, apart from random names and content. A hidden draft counts only
    by being there, and any other file also by its size."""
    now, changed, drafts = _files(root), [], set()
    for path in now.keys() | before.keys():
        if (content := now.get(path)) != before.get(path, [None])[0] and path.suffix != ".lock":
            name = _RANDOM.sub("#", path.relative_to(root).as_posix())
            draft = re.match(r"(.*/)?\.[^/]*", name)
            size = len(content) if isinstance(content, bytes) else content
            if draft:
                drafts.add(draft[0])
            else:
                changed.append(f"{name} {path in before} {size}")
    return (*sorted(changed), *sorted(drafts))


def inject_faults(root, command, recover, finish=None, faults=tuple(FAULTS)):
    """Fail each change of `command` by each of `faults`, and return the `Tally`."""
    with pytest.MonkeyPatch.context() as patch:  # a ledger's head is put back with the ledger
        patch.setenv("VEILSURV_LEDGER_HEADS", str(Path(root, "heads")))
        return _inject(Path(root), command, recover, finish, faults)


def _inject(root, command, recover, finish, faults):
    before = {path: (content, path.stat().st_mode) for path, content in _files(root).items()}
    command = _rehearsed(command)
    _restore(root, before)
    status, listed = _forked(command, _Disk(root, None, None))
    assert status == 0, f"Without any fault, the command ended with {status}.\n{listed}"
    changes = [line.split(" ", 1) for line in listed.splitlines()]
    tally, verdicts, endings = Tally(len(changes)), {}, {}

    def recover_and_finish():
        if (problem := _problem(recover)) or finish is None:
            return problem
        if (outcome := _outcome(root, before)) not in endings:
            endings[outcome] = _problem(finish)
        return endings[outcome]

    for at, (kind, path) in enumerate(changes):
        for fault in faults:
            if kind not in FAULTS[fault] or (fault == "held" and path.endswith(".lock")):
                continue  # on Windows, the library for locks waits by itself
            _restore(root, before)
            status, report = _forked(command, _Disk(root, fault, at))
            if status == _CRASHED:
                problem = f"it crashed: {report}"
            elif fault == "held" and status:
                problem = f"it did not try again, and ended with {status}"
            else:
                if (outcome := _outcome(root, before)) not in verdicts:
                    verdicts[outcome] = recover_and_finish()
                problem = verdicts[outcome]
            tally.injected += 1
            if problem:
                where = Path(path).relative_to(root)
                tally.failures.append(f"{fault} at change {at} ({kind} {where}): {problem}")
    _restore(root, before)
    tally.recovered = len(verdicts)
    return tally


def _problem(recover):
    try:
        recover()
    except (Exception, pytest.fail.Exception) as error:
        return f"{type(error).__name__}: {error}"[:600]
    return ""
