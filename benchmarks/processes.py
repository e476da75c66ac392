"""The time and the peak resident memory of a whole Python process. Linux only."""

import subprocess
import sys
import time
from dataclasses import dataclass

# VmHWM, unlike ru_maxrss, is not inherited from the parent process.
_MEASURED = """
import atexit, re, runpy, sys
from pathlib import Path
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]
atexit.register(lambda: print(peak(), file=sys.stderr))
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


@dataclass(frozen=True)
class Process:
    seconds: float
    megabytes: float
    output: str


def measure(module, *arguments, environment=None) -> Process:
    command = [sys.executable, "-c", _MEASURED, module, *map(str, arguments)]
    start = time.perf_counter()
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr
    return Process(
        time.perf_counter() - start, int(result.stderr.split()[-1]) / 1024, result.stdout
    )


def table(title, header, *rows):
    print(f"\n{title}\n")
    for cells in header, ["---"] * len(header), *rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
