"""Peak resident memory of `streamspec estimate --stat logdet:1`, beside --memory.

The interpreter's own share is the peak of the same command on a triangle. Linux only.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
from pyarrow import csv

from benchmarks.graphs import power_law_edges

# VmHWM, unlike ru_maxrss, is not inherited from the parent process.
MEASURED = """
import atexit, re, sys
from pathlib import Path
from streamspec._cli.main import main
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]
atexit.register(lambda: print(peak(), file=sys.stderr))
main()
"""


def measure(path, memory, *flags):
    """Peak megabytes, seconds and the record."""
    command = [sys.executable, "-c", MEASURED, "estimate", str(path), "--json", "--memory", memory]
    command += ["--stat", "logdet:1", "--method", "lanczos", *flags]
    start = time.perf_counter()
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    seconds = time.perf_counter() - start
    return int(result.stderr.split()[-1]) / 1024, seconds, json.loads(result.stdout)


def interpreter_megabytes(folder):
    (triangle := folder / "triangle.txt").write_text("1 2\n2 3\n3 1\n")
    return [measure(triangle, "1GB")[0] for _ in range(2)][-1]  # The first may compile.


def write_power_law(path, nodes, edges):
    table = pa.table(dict(zip(("src", "dst"), power_law_edges(nodes, edges), strict=True)))
    csv.write_csv(table, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="beside the generated graph")
    parser.add_argument("--memory", nargs="+", default=["256MB", "512MB", "1GB"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_power_law(generated := Path(folder, "power-law.csv"), 10**6, 10**7)
        own = interpreter_megabytes(Path(folder))
        print(f"The interpreter and its libraries take {own:.0f} MB.")
        print("| Graph | `--memory` | Peak above the interpreter | Whole process | `logdet:1` |")
        print("|---|---|---|---|---|")
        for path in [generated, *arguments.files]:
            for memory in arguments.memory:
                measure(path, memory)  # Compiles the kernels that only large inputs use.
                peak, seconds, record = measure(path, memory)
                interval = f"[{record['low']:,.0f}, {record['high']:,.0f}]"
                cells = record["job"], memory, f"{peak - own:.0f} MB", f"{seconds:.1f} s", interval
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
