"""Fuzz one parser with Atheris: python -m benchmarks.fuzz TARGET FOLDER [--minutes 10]

FOLDER keeps the corpus between runs, and gets the shortest input for each kind of failure.
"""

import argparse
import inspect
import logging
import os
import pkgutil
import sys
import tempfile
import traceback
import warnings
from importlib import import_module
from pathlib import Path


def instrument(atheris) -> None:
    """Function by function, because Numba cannot compile a kernel that is instrumented."""
    packages = "_files", "_decode", "_kafka"
    names = [*(f"streamspec_connectors.{name}" for name in packages), "streamspec._monitor"]
    for package in map(import_module, names):
        for found in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
            module = import_module(found.name)
            owners = [module, *filter(inspect.isclass, vars(module).values())]
            for function in {
                each
                for owner in owners
                for each in vars(owner).values()
                if inspect.isfunction(each)
            }:
                if function.__code__.co_filename == module.__file__:
                    atheris.instrument_func(function)


def cpu_seconds() -> float:
    """With those of child processes, in which one of the parsers runs."""
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    # A kernel that reads past an array then raises. Such code must not reach the usual cache.
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(arguments.folder / "kernels"))
    import atheris

    from benchmarks.fuzz_seeds import TOKENS
    from benchmarks.fuzz_targets import TARGETS

    if arguments.target not in TARGETS:
        parser.error(f"the targets are {', '.join(TARGETS)}")
    check, seeds = TARGETS[arguments.target]
    (corpus := arguments.folder / arguments.target).mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(dir=arguments.folder))
    logging.disable()
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
        check(seed, scratch)
    instrument(atheris)
    warnings.simplefilter("error", RuntimeWarning)
    shortest: dict[str, int] = {}
    inputs, used = 0, cpu_seconds()

    def try_one(data: bytes) -> None:
        nonlocal inputs
        inputs += 1
        try:
            check(data, scratch)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            kind = f"{arguments.target}.{type(error).__name__}.{last.name}.{last.lineno}"
            if len(data) < shortest.get(kind, sys.maxsize):
                shortest[kind] = len(data)
                (arguments.folder / f"{kind}.found").write_bytes(data)
        if (cpu := (cpu_seconds() - used) / 60) >= arguments.minutes:
            print(
                f"{arguments.target}: {cpu:.1f} minutes of CPU, {inputs} inputs, "
                f"{len(shortest)} findings",
                flush=True,
            )
            os._exit(bool(shortest))

    escaped = ("".join(f"\\x{byte:02x}" for byte in token) for token in TOKENS)
    (tokens := scratch / "tokens").write_text("".join(f'"{token}"\n' for token in escaped))
    flags = f"-artifact_prefix={corpus}.", f"-dict={tokens}", "-max_len=2048", "-timeout=120"
    atheris.Setup([sys.argv[0], str(corpus), *flags], try_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
