"""`python -m botorch_dkn` is `botorch-dkn`."""

from botorch_dkn.cli import main

raise SystemExit(main())
