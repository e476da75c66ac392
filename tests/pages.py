"""Reads the examples of the manual, and runs them as a reader would."""

import contextlib
import doctest
import io
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


class Example(NamedTuple):
    language: str
    code: str
    output: str | None = None
    """The `text` block that follows the code, if there is one."""


def examples(page):
    found = []
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if language == "text":
            found[-1] = found[-1]._replace(output=code)
        else:
            found.append(Example(language, code))
    return found


def assert_shows(example, printed):
    """In the manual, `...` stands for anything, and the widths of blanks do not count."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(example.output, printed, flags), printed


def run_example(example, folder, names=None):
    """Python examples that are given the same `names` build on each other, like cells."""
    if example.language == "sh":
        command = ["bash", "-ec", example.code]
        printed = subprocess.check_output(command, cwd=folder, env=ENVIRONMENT, text=True)
    else:
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as captured:
            exec(example.code, {} if names is None else names)
        printed = captured.getvalue()
    if example.output is not None:
        assert_shows(example, printed)
