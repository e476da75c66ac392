import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.command import records

WHERE = "import streamspec, streamspec_connectors as c, streamspec_operators as o; "
WHERE += "print(streamspec.__file__, c.__file__, o.__file__, sep='\\n')"


@pytest.fixture(autouse=True)
def default_cache_folders(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)


def test_a_wheel_built_from_the_sdist_works_outside_the_checkout_and_read_only(tmp_path):
    def python(*arguments, **keywords):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache")}
        keywords |= {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run([sys.executable, *arguments], check=True, **keywords).stdout

    python("-m", "build", "--outdir", "dist", Path(__file__).parents[1])
    (wheel,) = tmp_path.glob("dist/*.whl")
    python("-m", "pip", "install", "--no-deps", "--no-compile", "--target", "site", wheel)
    for folder in {path.parent for path in tmp_path.glob("site/**/*.py")}:
        (folder / "__pycache__").touch()  # Unlike a permission, this stops root too.
    assert all(Path(path).is_relative_to(tmp_path) for path in python("-c", WHERE).splitlines())
    output = python("-m", "streamspec", "estimate", "-", "--json", input="1 2\n")
    assert records(output)[0]["value"] == pytest.approx(2)
    cached = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/numba/*/*.nbc")}
    python("-m", "streamspec", "estimate", "-", input="1 2\n")
    assert cached
    assert cached == {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/numba/*/*.nbc")
    }


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()
    script = "from streamspec.contracts import kernel\n@kernel\ndef twice(x): return 2 * x\n"
    (tmp_path / "script.py").write_text(f"{script}assert twice(2) == 4 and twice.signatures")
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "__pycache__")}
    assert subprocess.run([sys.executable, tmp_path / "script.py"], env=environment).returncode == 0
