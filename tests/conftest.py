import gc
import os
import signal

import hypothesis

os.environ.setdefault("MPLBACKEND", "Agg")

# A shell's background jobs ignore Ctrl-C, and the tests that press it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# JAX's caches grow to millions of objects, which the collector would walk again and again.
gc.set_threshold(100_000, 20, 100)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")
