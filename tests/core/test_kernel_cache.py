import importlib.util
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = """
from streamspec.contracts import kernel

@kernel
def triple(x):
    return 3 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new run would. Its cache is in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "loops.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        return module.triple

    return load


def with_other_machine_code(data):
    """It still unpickles. The first bytes of an object file say what format it has."""
    start = max(data.find(b"\x7fELF"), data.find(b"\xcf\xfa\xed\xfe"), 0)
    return data[:start] + bytes(64) + data[start + 64 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "overwritten": with_other_machine_code,
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_compiled_again_and_repaired(load, tmp_path, suffix, damage):
    assert load()(2) == 6
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for hits in 0, 1:
        triple = load()
        assert triple(2) == 6
        assert sum(triple.stats.cache_hits.values()) == hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_file_that_can_be_neither_read_nor_written_is_done_without(load, tmp_path, suffix):
    load()(2)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.unlink()
    path.mkdir()  # Permissions would not stop root.
    assert load()(2) == 6


def test_a_failed_write_leaves_no_code_under_another_signature(load, tmp_path, monkeypatch):
    def full_disk(*arguments):
        raise OSError("no space left on device")

    load()(2)
    next(tmp_path.rglob("*.nbi")).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full_disk)
        assert load()(0.5) == 1.5
    assert load()(0.5) == 1.5


def test_a_kernel_first_used_after_an_upgrade_stays_out_of_the_new_cache(load, tmp_path):
    old = load()
    (tmp_path / "loops.py").write_text(SOURCE.replace("3 *", "30 *"))
    assert old(2) == 6
    assert load()(2) == 60
