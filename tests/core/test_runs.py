"""Narrow runs hold what was appended, and look-ups find what a scan would."""

import numpy as np
import pytest
from scipy import sparse

import streamspec
from streamspec._spool import runs, scratch
from streamspec._spool.entries import ENTRY


def entries(rng, count, top=2**20, weights=(1, -2, 0.5)):
    made = np.zeros(count, ENTRY)
    made["src"], made["dst"] = rng.integers(top, size=(2, count), dtype=np.uint64)
    made["weight"] = rng.choice(weights, count)
    return made


@pytest.mark.parametrize("top", [2**20, 2**64 - 1], ids=["small ids", "hashed ids"])
@pytest.mark.parametrize(
    "misfit", [None, ("dst", 2**40), ("weight", 0.1), ("note", 1e-17)], ids=str
)
def test_a_narrow_run_loses_nothing(top, misfit):
    rng, run = np.random.default_rng(0), runs.NarrowRun()
    parts = [entries(rng, count, top) for count in (20_000, 0, 50, 70, 30)]
    if misfit:
        parts[3][misfit[0]][9] = misfit[1]
    for part in parts:
        run.append(part)
    whole = np.concatenate(parts)
    assert run.whole().tobytes() == whole.tobytes()
    assert np.concatenate(list(run.blocks(35))).tobytes() == whole.tobytes()
    starts, counts = np.array([3, 19_990, 20_040, 20_100]), np.array([5, 20, 30, 50])
    wanted = np.concatenate([whole[a : a + n] for a, n in zip(starts, counts, strict=True)])
    assert run.gather(starts, counts).tobytes() == wanted.tobytes()


@pytest.mark.parametrize("method", ["auto", "lanczos", "walk"])
def test_a_last_weight_that_needs_double_precision_spoils_no_estimate(method):
    diagonal = np.append(np.ones(300_000), 0.1)
    options = {"matrix": "raw", "method": method, "memory": "64MB"}
    (norm,) = streamspec.estimate(sparse.diags_array(diagonal), "schatten:4", **options)
    assert norm.status == "ok", norm.reason
    assert norm.value == pytest.approx(np.linalg.norm(diagonal, 4), rel=0.01)


@pytest.mark.parametrize("memory", [16, 1000, 10**6])
def test_fence_pointers_find_the_entries_of_successive_questions(memory):
    rng, run = np.random.default_rng(1), runs.NarrowRun()
    every = np.unique(entries(rng, 30_000, 400, [1]))
    stored, fences = every[5:-5:2].copy(), runs.FencePointers(len(every), memory)
    for part in np.array_split(stored, 7):
        run.append(part)
        fences.extend(part)
    for count in 300, 0, 3000, 1, len(every):
        asked = np.sort(rng.choice(len(every), count, replace=False))
        hits = asked[(asked % 2 == 1) & (asked >= 5) & (asked < len(every) - 5)]
        assert fences.find(run, every[asked], 500).tobytes() == every[hits].tobytes()


def test_an_epoch_with_few_edits_reads_little_of_the_base(monkeypatch):
    rng, read = np.random.default_rng(2), []

    def counting(method):
        def call(*arguments):
            read.append((values := method(*arguments)).nbytes)
            return values

        return call

    with streamspec.Tracker("schatten:2", method="lanczos", weights="sum") as tracker:
        tracker.update([*map(tuple, rng.integers(1000, size=(200_000, 2)).tolist())])
        tracker.estimate()
        for name in "read", "gather":
            monkeypatch.setattr(scratch.Scratch, name, counting(getattr(scratch.Scratch, name)))
        tracker.update([(node, 2 * node) for node in range(10)])
        assert tracker.estimate()[0].status == "ok"
    assert 0 < sum(read) < 50_000
