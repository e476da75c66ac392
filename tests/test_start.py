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


DATACLASS = """
import dataclasses, pytest
from streamspec._cli.dataclass_methods import compile_on_first_call
compile_on_first_call()
Pair = dataclasses.make_dataclass("Pair", ["a", ("b", int, 2)], frozen=True, order=True)
assert Pair(1) == Pair(1, 2) < Pair(1, 3) and len({Pair(1), Pair(1), Pair(2)}) == 2
assert repr(Pair(1)) == "Pair(a=1, b=2)"
pytest.raises(dataclasses.FrozenInstanceError, setattr, Pair(1), "a", 0)
pytest.raises(dataclasses.FrozenInstanceError, delattr, Pair(1), "a")
"""


def test_a_dataclass_whose_methods_are_compiled_late_behaves_as_any_other():
    subprocess.run([sys.executable, "-c", DATACLASS], check=True)
