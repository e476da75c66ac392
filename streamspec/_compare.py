"""The Wasserstein-1 distance between the spectra of two sources: ∫ |F(x) − G(x)| dx.

It is a metric, so the distance between two estimated densities errs by at most the sum of their
`w1_bound`. Each density therefore gets half of the tolerance, and half of the risk.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from streamspec._errors import InputError
from streamspec._estimate import STATUSES, Estimate
from streamspec._options import Options

_STAT = "compare"


def compared(
    a: object, b: object, options: Options, progress: Callable[[str], None] = lambda activity: None
) -> Estimate:
    # Imported late, so that `import streamspec` loads no numerical library.
    from streamspec._job import run_job

    if (a is b and isinstance(a, Iterator)) or all(isinstance(s, str) and s == "-" for s in (a, b)):
        raise InputError("Both sources are one stream, which can be read only once. Give two.")
    tolerance, confidence = options.tolerance / 2, (1 + options.confidence) / 2
    each = replace(options, stats="density", job=None, tolerance=tolerance, confidence=confidence)
    (first,), (second,) = (run_job(source, each, [], progress) for source in (a, b))
    if first.matrix != second.matrix:
        raise InputError(
            f"The first source is read as {first.matrix} and the second as {second.matrix}. "
            "Choose one view for both with --matrix."
        )
    return replace(
        _distance(first, second),
        job=options.job or f"{first.job} vs {second.job}",
        confidence=float(options.confidence),
    )


def _distance(first: Estimate, second: Estimate) -> Estimate:
    both = {"first": first, "second": second}
    status = max(first.status, second.status, key=STATUSES.index)
    reasons = [f"the {name} density: {each.reason}" for name, each in both.items() if each.reason]
    value = low = high = None
    if first.points and second.points:
        value, rounding = _wasserstein(first, second)
        if first.w1_bound is not None and second.w1_bound is not None:
            error = first.w1_bound + second.w1_bound + rounding
            low, high = max(value - error, 0.0), value + error
            if low == 0 and status == "ok" and {first.method, second.method} != {"exact"}:
                reasons.append("the spectra do not differ at this accuracy; lower --tolerance")

    def shared(one: int | None, other: int | None) -> int | None:
        return one if one == other else None

    return Estimate(
        job="",
        epoch=0,
        stat=_STAT,
        matrix=first.matrix,
        method="+".join(dict.fromkeys([first.method, second.method])),
        seed=first.seed,
        status=status,
        reason="; ".join(reasons) or None,
        value=value,
        low=low,
        high=high,
        confidence=first.confidence,
        rows=shared(first.rows, second.rows),
        cols=shared(first.cols, second.cols),
        nnz=shared(first.nnz, second.nnz),
        updates=first.updates + second.updates,
        rejected=first.rejected + second.rejected,
        cut={},
        passes=first.passes + second.passes,
        state_bytes=max(first.state_bytes, second.state_bytes),
        seconds=first.seconds + second.seconds,
        published=second.published,
    )


def _wasserstein(first: Estimate, second: Estimate) -> tuple[float, float]:
    """The distance and its rounding error. SciPy has it too, but its `stats` is slow to import."""
    import numpy as np

    points = np.concatenate([first.points or [], second.points or []])
    masses = np.concatenate([first.masses or [], np.negative(second.masses or [])])
    order = np.argsort(points, kind="stable")
    distance = np.abs(np.cumsum(masses[order])[:-1]) @ np.diff(points[order])
    return float(distance), float(len(points) * np.finfo(float).eps * np.ptp(points))
