"""Runs the installed command as a user would."""

import json
import subprocess
import sys
from pathlib import Path

STREAMSPEC = str(Path(sys.executable).with_name("streamspec"))


def run(*arguments, status=0, **keywords):
    command = [STREAMSPEC, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, **keywords)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def checkpoint_of(state):
    """What a job saved in this state directory. The file's first line is a header."""
    return json.loads((state / "checkpoint").read_bytes().partition(b"\n")[2])
