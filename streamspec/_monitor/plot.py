"""A density as a picture, for `estimate --plot`."""

from pathlib import Path

import numpy as np

from streamspec._errors import InputError, StreamspecError, require_extra
from streamspec._estimate import Estimate
from streamspec._monitor.density import BINS, CompactDensity, DensityAxis

_FORMATS = (".png", ".svg", ".pdf")


def check_plot(path: Path) -> None:
    require_extra("matplotlib", "plot", "--plot")
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot {path} names no known format. End it in {', '.join(_FORMATS)}.")


def plot_density(estimate: Estimate, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    if (density := CompactDensity.of(estimate.to_dict())) is None:
        raise StreamspecError(f"There is no density to draw in {path}: {estimate.reason}.")
    scale = DensityAxis.fitted([density], estimate.matrix)
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot()
    axes.stairs(scale.shares(density), np.arange(BINS + 1) - 0.5, fill=True, color="#2b6cb0")
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    axes.set_ylim(bottom=0)
    top = axes.get_ylim()[1]
    shares = [share for share in (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1) if share <= top]
    axes.set_yticks([0, *(share for share in shares if share > top / 200)])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    axes.set_xticks(*zip(*scale.ticks(), strict=True))
    kind = (
        "eigenvalue, or singular value if unsymmetric" if estimate.matrix == "raw" else "eigenvalue"
    )
    axes.set_xlabel(kind + (" (logarithmic away from 0)" if scale.unit else ""))
    axes.set_ylabel("share in each bin (square-root scale)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(_title(estimate), loc="left", parse_math=False, fontsize=11)
    try:
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def _title(estimate: Estimate) -> str:
    bound = "unbounded" if estimate.w1_bound is None else f"at most {estimate.w1_bound:.2g}"
    status = "" if estimate.status == "ok" else f", {estimate.status}"
    return (
        f"Spectral density of {estimate.job} ({estimate.matrix})\n"
        f"{estimate.method}{status}: Wasserstein error {bound}, "
        f"with {100 * estimate.confidence:g}% confidence"
    )
