"""`python -m veilsurv`."""

from veilsurv.cli import main

raise SystemExit(main())
