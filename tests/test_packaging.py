import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.command import records

WHERE = "import streamspec, streamspec_connectors as c, streamspec_operators as o; "
WHERE += "print(streamspec.__file__, c.__file__, o.__file__, sep='\\n')"


def test_a_wheel_built_from_the_sdist_works_outside_the_checkout(tmp_path):
    def python(*arguments, **keywords):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        keywords |= {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run([sys.executable, *arguments], check=True, **keywords).stdout

    python("-m", "build", "--outdir", "dist", Path(__file__).parents[1])
    (wheel,) = tmp_path.glob("dist/*.whl")
    python("-m", "pip", "install", "--no-deps", "--target", "site", wheel)
    assert all(Path(path).is_relative_to(tmp_path) for path in python("-c", WHERE).splitlines())
    output = python("-m", "streamspec", "estimate", "-", "--json", input="1 2\n")
    assert records(output)[0]["value"] == pytest.approx(2)
