"""`python -m fo_relax` is the fo-relax command."""

from fo_relax.cli.main import main

raise SystemExit(main())
