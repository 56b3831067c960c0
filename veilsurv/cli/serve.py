"""`veilsurv site serve`."""

import time
from argparse import Namespace

from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import RunError
from study_protocol.base.files import exclusively
from veilsurv.cli import say
from veilsurv.deploy.serve import Service

_RETRY_SECONDS = 5


def serve(options: Namespace) -> None:
    folder = SiteFolder(options.folder)
    with exclusively(folder.path):
        while True:
            try:
                saved = Service(folder, say, options.timeout).run(options.wait)
                print(f"\nThis site's result and diagnostics: {saved / 'report.html'}", flush=True)
            except RunError as error:
                if not options.forever:
                    raise
                say(f"veilsurv: {error}")
            if not options.forever:
                return
            time.sleep(_RETRY_SECONDS)
