"""The command `veilsurv kit`, which builds a folder that runs a site without a network."""

import re
from argparse import Namespace

from study_protocol.base.errors import InputError
from veilsurv.cli import say
from veilsurv.kit.build import Order, build
from veilsurv.kit.platforms import TESTED_PYTHON, Platform
from veilsurv.kit.project import Project
from veilsurv.kit.runtime import python_version


def kit(options: Namespace) -> None:
    """Build the kit, and print its size and its fingerprint."""
    if options.python and options.platform != "windows":
        raise InputError("A Linux kit uses the site's own Python. Give --python-version instead.")
    if options.constraints and not options.constraints.is_file():
        raise InputError(f"The constraints file {options.constraints} is missing. Check the path.")
    version = python_version(options.python) if options.python else options.python_version
    version = version or TESTED_PYTHON
    if not re.fullmatch(r"3\.(1[1-9]|[2-9][0-9])", version):
        raise InputError(f"A kit needs Python 3.11 or newer, written as 3.12 is; found {version}.")
    platform, chosen = Platform(options.platform, version), sorted(set(options.options))
    order = Order(Project.running(), platform, chosen, options.python, options.constraints)
    built = build(order, options.out, say)
    print(f"Wrote {options.out}: {built.files:,} files of {built.size / 1e6:,.0f} MB in all.")
    print(f"Its fingerprint, which each site should get from you directly:\n{built.fingerprint}")
