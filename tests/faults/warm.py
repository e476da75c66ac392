"""Importing this loads the plugins and the compiled kernels that the jobs use."""

import streamspec

_ring = [(node, (node + 1) % 300, 1, node) for node in range(300)]
list(streamspec.run(_ring, method="lanczos", every="10s", window="900s", until_end=True))
