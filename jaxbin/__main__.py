"""`python -m jaxbin` is the `jaxbin` command."""

from jaxbin.cli.main import main

raise SystemExit(main())
