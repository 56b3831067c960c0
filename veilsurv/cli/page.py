"""`veilsurv site page` and `veilsurv coordinator page`."""

from argparse import Namespace
from functools import partial

from veilsurv.pages.app import coordinator_page, site_page
from veilsurv.pages.server import show_page

_say = partial(print, flush=True)


def site(options: Namespace) -> None:
    """Show the steward's page until it is closed."""
    app = site_page(options.folder, options.shared)
    show_page(app, _say, port=options.port, browser=options.browser)


def coordinator(options: Namespace) -> None:
    """Show the coordinator's page until it is closed."""
    app = coordinator_page(options.folder, options.shared, options.out)
    if options.shared:
        options.shared.mkdir(parents=True, exist_ok=True)
    show_page(app, _say, port=options.port, browser=options.browser)
