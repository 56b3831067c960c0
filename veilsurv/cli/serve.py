"""`veilsurv site serve` and `veilsurv site doctor`."""

from argparse import Namespace
from functools import partial

from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import RunError, counted
from veilsurv.jobs.progress import say


def serve(options: Namespace) -> None:
    """Write any report that was interrupted, and then answer the approved coordinators."""
    from veilsurv.deploy.serve import serve_site
    from veilsurv.deploy.site_session import Timeouts

    folder, limits = SiteFolder(options.folder), Timeouts(options.wait, options.timeout)
    serve_site(folder, say, partial(print, flush=True), limits, forever=options.forever)


def doctor(options: Namespace) -> None:
    """Check whether the site could take part today."""
    from veilsurv.deploy.doctor import examine

    failed = 0
    for title, checks in examine(SiteFolder(options.folder)):
        print(title, flush=True)
        for check in checks:
            print(f"  {check.verdict:8} {check.name:12} {check.text}".rstrip(), flush=True)
            if check.verdict == "FAILED":
                failed += 1
    if failed:
        raise RunError(f"{counted(failed, 'check')} failed.")
    print("Ready.")
