"""Numbers and densities as text."""

import math
from datetime import UTC, datetime

import numpy as np

from streamspec.contracts import Estimate

_FIXED_AXES = {"normalized-laplacian": (0.0, 2.0), "normalized-adjacency": (-1.0, 1.0)}


def number(value: float | None, estimate: Estimate) -> str:
    """With as many digits as the estimate's interval can tell apart."""
    if value is None:
        return "?"
    digits = 6
    if estimate.low is not None and estimate.high is not None and value:
        width = max(estimate.high - estimate.low, abs(value) * 1e-12)
        digits = min(max(math.ceil(math.log10(abs(value) / width)) + 2, 3), 8)
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value:.{max(digits, whole_digits) if whole_digits <= 9 else digits}g}"


def moment(milliseconds: int) -> str:
    try:
        return f"{datetime.fromtimestamp(milliseconds / 1000, UTC):%Y-%m-%d %H:%M:%S}"
    except (ValueError, OverflowError, OSError):
        return f"{milliseconds} ms"


def axis(estimate: Estimate) -> tuple[float, float]:
    points = estimate.points or [0.0]
    low, high = _FIXED_AXES.get(estimate.matrix, (points[0], points[-1]))
    margin = 0 if high - low > 1e-9 * abs(high) else abs(high) / 2 or 1
    return low - margin, high + margin


def bars(estimate: Estimate, width: int, height: int, *, ascii_only: bool) -> list[str]:
    """A histogram, top row first. Heights are square roots, so thin tails show beside a peak."""
    glyphs = " .:-=+*%#" if ascii_only else " ▁▂▃▄▅▆▇█"
    low, high = axis(estimate)
    columns = np.rint((np.array(estimate.points) - low) / (high - low) * (width - 1)).astype(int)
    masses = np.bincount(np.clip(columns, 0, width - 1), estimate.masses, width)
    eighths = np.ceil(np.sqrt(masses / masses.max()) * 8 * height - 0.2).astype(int)
    return [
        "".join(glyphs[level] for level in np.clip(eighths - 8 * row, 0, 8))
        for row in reversed(range(height))
    ]
