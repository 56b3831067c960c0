"""A Windows machine as Wine plays it: its own user, its own drive C, and no network."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.helpers import PATIENCE
from veilsurv.jobs.processes import search_path

PROGRAMS = Path("/usr/lib/wine")  # where Debian puts them
# Wine 8 lacks this part of Windows 10, which cryptography takes its random numbers from. The older
# function of the same meaning stands in for it, in Wine's system folder and never in a kit.
RANDOM_NUMBERS = "LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n"


@contextmanager
def without_network():
    """Yield the words that start a program with only a loopback, if the machine allows that."""
    ip = shutil.which("ip", path=search_path())
    words = ["unshare", "--net", "sh", "-c", f"{ip} link set lo up && echo ready && cat"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        isolated = holder.stdout.readline() == b"ready\n"
        yield ["nsenter", f"--net=/proc/{holder.pid}/ns/net"] if isolated else []


class Wine:
    def __init__(self, folder, offline):
        self.drive, self.offline = folder / "prefix/drive_c", offline
        self.home = self.drive / "users/Zoë Ø"
        self.environment = {
            "PATH": os.defpath,
            "HOME": str(folder),
            "USER": self.home.name,
            "LANG": "C.UTF-8",
            "OPENBLAS_NUM_THREADS": "1",
            "WINEPREFIX": str(self.drive.parent),
            "WINEDEBUG": "-all",
            # No .NET, no browser and no menus; the kit's C library, as Wine's lacks functions.
            "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe,winebrowser.exe=;ucrtbase=n,b",
        }

    def __enter__(self):
        self.drive.parent.mkdir(exist_ok=True)
        self._server(f"--persistent={PATIENCE}")
        # Wine's services outlive this command, and would keep a pipe open.
        with self.start("winecfg", "-v", "win10", output=subprocess.DEVNULL) as first:
            assert first.wait(PATIENCE) == 0
        (definition := self.drive / "random.def").write_text(RANDOM_NUMBERS)
        library = self.drive / "windows/system32/bcryptprimitives.dll"
        if not library.exists():
            link = ["ld", "-m", "i386pep", "--dll", "--entry", "0", definition, "-o", library]
            subprocess.run(link, check=True)
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        """End every program of this machine, and of no other."""
        self._server("--kill")

    def _server(self, option):
        words = [*self.offline, PROGRAMS / "wineserver64", option]
        subprocess.run(words, env=self.environment, stderr=subprocess.DEVNULL, timeout=PATIENCE)

    def spelled(self, word):
        """A path on drive C as Windows writes it, or any other word as text."""
        if isinstance(word, Path):
            return "C:\\" + str(word.relative_to(self.drive)).replace("/", "\\")
        return str(word)

    def start(self, *words, output=subprocess.PIPE, **variables):
        return subprocess.Popen(
            [*self.offline, PROGRAMS / "wine64", *map(self.spelled, words)],
            env=self.environment | variables,
            cwd=self.drive if self.drive.exists() else None,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            encoding="cp1252",
            errors="replace",
        )

    def run(self, *words, status=0, **variables):
        with self.start(*words, **variables) as process:
            try:
                said = process.communicate(timeout=PATIENCE)[0]
            finally:
                process.kill()
        assert process.returncode == status, said
        return said
