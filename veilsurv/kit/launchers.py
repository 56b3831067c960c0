"""Write the scripts that start a kit, and the note that explains it.

No path is written into a script: each finds the kit from its own place.
"""

from collections.abc import Sequence
from pathlib import Path

from veilsurv import __version__
from veilsurv.kit.hashes import LIST, sha256
from veilsurv.kit.platforms import OLDEST_GLIBC, Platform
from veilsurv.kit.wheels import Wheel

# No blocks in parentheses, which a folder such as "kit (1)" would end early.
_WINDOWS_SCRIPT = r"""@echo off
setlocal DisableDelayedExpansion
if exist "%~dp0python\python.exe" goto run
echo The kit is not complete. Right-click its zip file, choose Extract All, and start it there.
set code=1
goto end
:run
"%~dp0python\python.exe" -I -B -m veilsurv.cli.kit_start "%~dp0." {action} %*
set code=%errorlevel%
:end
{pause}
exit /b %code%
"""
# For each script: what it asks of `veilsurv.cli.kit_start`, and when its window stays open.
_WINDOWS_SCRIPTS = {
    "Start veilsurv.cmd": ("page", "if not %code%==0 if not %code%==130 pause"),
    "Check this kit.cmd": ("check", "pause"),
    "veilsurv.cmd": ("command", ""),
}

_LINUX_SCRIPT = """#!/bin/sh
# On first use this installs the kit's wheels, without a network, into a folder of the user's own.
set -eu
kit=$(dirname -- "$(readlink -f -- "$0")")
installed="${{XDG_DATA_HOME:-$HOME/.local/share}}/veilsurv/kit-{key}"
if [ ! -e "$installed/complete" ] || [ ! -x "$installed/bin/python" ]; then
    python=${{VEILSURV_PYTHON:-python{python}}}
    version=$("$python" -I -c 'import sys; print("%d.%d" % sys.version_info[:2])') || true
    if [ "$version" != {python} ]; then
        echo "veilsurv: This kit needs Python {python}. Set VEILSURV_PYTHON to its program." >&2
        exit 1
    fi
    if ! (cd -- "$kit" && sha256sum --check --quiet {hashes} >&2); then
        echo "veilsurv: The kit is not as it was built. Delete it, and unpack it again." >&2
        exit 1
    fi
    printf 'Installing into %s\\n' "$installed" >&2
    "$python" -I -m venv --clear --without-pip "$installed"
    (cd -- "$kit" && PIP_CONFIG_FILE=/dev/null "$installed/bin/python" -I wheels/{pip}/pip \\
        --isolated install --quiet --no-compile --no-index --find-links wheels \\
        --require-hashes --requirement requirements.txt >&2)
    touch "$installed/complete"
fi
exec "$installed/bin/python" -I -m veilsurv.cli.kit_start "$kit" {action} "$@"
"""
_LINUX_SCRIPTS = {"start-veilsurv": "page", "check-this-kit": "check", "veilsurv": "command"}

_README = """veilsurv {version}, a site's kit for {platform}
Options: {options}

FOR THE DATA STEWARD

{start}

The first start checks every file, which can take a few minutes, and shows the
kit's fingerprint. Compare that with the one that the kit's builder told you.
Then a page opens in your browser. It runs on this computer only. Keep the
window with the text open while you use the page.

Your site's keys, policy and ledger are in the folder veilsurv-site of your
home folder, not in the kit. A new kit finds them there.

{others}

FOR THE IT DEPARTMENT

{needs}

The kit downloads nothing and never updates itself. Its page listens on the
loopback address only. A study's messages are files that the steward passes on.
It writes to the site's folder, the folders that the steward chooses, the
temporary folder, matplotlib's font cache, .veilsurv in the home folder, and
{cache}.

{hashes} has the SHA-256 hash of every other file. Its own hash is the
kit's fingerprint. The kit's own check finds damage, but whoever can alter a kit
can alter that check, so compare the hashes with a tool of your own.
CONTENTS.txt lists each component with its version, its licence and the file
that it came from. The licences' texts are in the folder licences.
"""
_WINDOWS_WORDS = {
    "start": "Right-click the zip file and choose Extract All. In the new folder, double-click\n"
    '"Start veilsurv".',
    "others": 'To use another site\'s folder, drop it onto "Start veilsurv".\n'
    '"Check this kit" repeats the check. veilsurv.cmd is the command line.',
    "needs": "The kit needs Windows 10 or 11 on x86-64, and no administrator. It installs\n"
    "nothing and may be read-only. If only approved programs may run, approve the\n"
    "three .cmd files, python\\python.exe, and the .dll and .pyd files under python.",
    "cache": "%LOCALAPPDATA%\\veilsurv, which holds compiled copies of the kit's modules",
}
_LINUX_WORDS = {
    "start": "Run: sh start-veilsurv",
    "others": "To use another site's folder, name it: sh start-veilsurv FOLDER\n"
    "sh check-this-kit repeats the check. sh veilsurv is the command line.",
    "needs": f"The kit needs that Python, x86-64 and glibc 2.{OLDEST_GLIBC} or newer, and no "
    "administrator.\nTo install it into an environment of your own instead, run:\n"
    "python -m pip install --no-index --find-links wheels -r requirements.txt",
    "cache": "~/.local/share/veilsurv, where the first start installs the wheels",
}


def write_windows_scripts(kit: Path) -> None:
    """Write the scripts that a steward double-clicks, and the command line."""
    for name, (action, pause) in _WINDOWS_SCRIPTS.items():
        text = _WINDOWS_SCRIPT.format(action=action, pause=pause)
        (kit / name).write_text(text, "ascii", newline="\r\n")


def write_linux_scripts(kit: Path, platform: Platform, wheels: Sequence[Wheel]) -> None:
    """Write the requirements with their hashes, and the scripts that install and start them."""
    (pip,) = (wheel for wheel in wheels if wheel.name == "pip")
    pinned = [f"{w.name}=={w.version} --hash=sha256:{sha256(w.path)}\n" for w in wheels if w != pip]
    (kit / "requirements.txt").write_text("".join(pinned), "ascii", newline="\n")
    key = sha256(kit / "requirements.txt")[:16]
    for name, action in _LINUX_SCRIPTS.items():
        text = _LINUX_SCRIPT.format(
            action=action, key=key, python=platform.python, pip=pip.path.name, hashes=LIST
        )
        (kit / name).write_text(text, "ascii", newline="\n")
        (kit / name).chmod(0o755)


def write_readme(kit: Path, platform: Platform, options: Sequence[str]) -> None:
    """Write README.txt, for the steward and the IT department."""
    words = _WINDOWS_WORDS if platform.system == "windows" else _LINUX_WORDS
    chosen = ", ".join(options) or "none"
    text = _README.format(
        version=__version__, platform=platform, options=chosen, hashes=LIST, **words
    )
    (kit / "README.txt").write_text(text, "ascii", newline="\n")
