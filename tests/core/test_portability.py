"""The routes for systems without POSIX's calls give the answers of the usual ones."""

import json
import subprocess
import sys
from pathlib import Path

import pytest


def results(folder, *arguments):
    folder.mkdir()
    command = [sys.executable, Path(__file__).with_name("without_posix.py"), *arguments]
    return json.loads(subprocess.check_output(command, cwd=folder, input=b"a b\nb c\n"))


def test_estimate_run_and_tracker_need_no_call_that_only_posix_has(tmp_path):
    portable, usual = results(tmp_path / "portable"), results(tmp_path / "usual", "keep")
    state, output = portable.pop("locks")
    assert "Another job is running" in state
    assert "is being written already" in output
    assert usual.pop("locks") == [state, output]
    assert portable == {name: pytest.approx(value, rel=1e-12) for name, value in usual.items()}
    assert portable["written"] == 4
