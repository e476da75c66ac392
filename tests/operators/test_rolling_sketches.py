"""One-pass methods read a stream once, however many epochs it has."""

import pytest

import streamspec
from tests.reference import ScriptedSource, dense_view, holds, random_updates, spectrum

TURNSTILE = random_updates(0, 150, 900)
ROWS = sorted(random_updates(1, 150, 900, deleted=0))


@pytest.mark.parametrize(
    ("method", "updates", "options"),
    [
        ("bilinear", TURNSTILE, {"matrix": "adjacency"}),
        ("cycle-sketch", TURNSTILE, {"matrix": "adjacency"}),
        ("row-sampling", TURNSTILE, {"matrix": "adjacency"}),
        ("bilinear", ROWS, {"matrix": "raw", "order": "row"}),
        ("schatten4", ROWS, {"matrix": "raw", "order": "row"}),
    ],
)
def test_every_epoch_is_right_on_a_stream_that_cannot_be_replayed(method, updates, options):
    options = {
        "method": method,
        "memory": "32MB",
        "tolerance": 0.2,
        "confidence": 0.9999,
        **options,
    }
    source = ScriptedSource(updates, chunk=100)
    source.replayable = False
    rolling = list(streamspec.run(source, "schatten:4", every=251, no_spool=True, **options))
    assert (source.reads, len(rolling)) == (1, -(-len(updates) // 251))
    for estimate in rolling:
        assert holds(estimate, spectrum(dense_view(updates[: estimate.updates], options["matrix"])))
    (whole,) = streamspec.estimate(ScriptedSource(updates), "schatten:4", **options)
    assert rolling[-1].value == pytest.approx(whole.value, rel=1e-9)
