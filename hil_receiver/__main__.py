"""`python -m hil_receiver` is `hil-rx`."""

from hil_receiver.cli import main

raise SystemExit(main())
