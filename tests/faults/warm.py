"""Importing this loads the plugins and the compiled kernels that the jobs use."""

import streamspec

_ring = [(node, (node + 1) % 300, 1, node) for node in range(300)]
_epochs = {"every": "10s", "window": "100s", "until_end": True}
list(streamspec.run(_ring, method="lanczos", max_passes=4, **_epochs))
