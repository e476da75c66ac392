"""What a short job must not load. These imports would take longer than the job itself."""

import subprocess
import sys

SCRIPT = """
import atexit, sys
from streamspec._cli.main import main
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main()
"""
UNWANTED = {
    "pandas",
    "pydantic",
    "scipy.fft",
    "scipy.linalg",
    "scipy.sparse",
    "scipy.special",
    "streamspec_operators._statistics.change.detector",
}


def test_the_default_job_imports_only_what_it_uses(tmp_path):
    (path := tmp_path / "ring.txt").write_text("".join(f"{i} {i + 1}\n" for i in range(4000)))
    command = [sys.executable, "-c", SCRIPT, "estimate", path, "--memory", "1GB"]
    for _ in range(2):  # Numba imports SciPy when it compiles.
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        if not (loaded := UNWANTED & set(done.stderr.split())):
            break
    assert "moment-matching" in done.stdout
    assert not loaded
