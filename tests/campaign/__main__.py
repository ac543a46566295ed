"""`python -m tests.campaign`. Workers cannot import this file, so the work is in `runner`."""

from tests.campaign.runner import main

raise SystemExit(main())
