"""The store of a matrix that is known only by its products, such as a SciPy LinearOperator.

What a scan of the entries would tell is found from products with a few Gaussian vectors g. The
mean of ‖Eg‖² is ‖E‖²_F, which measures the products' rounding and the asymmetry.
"""

import math
from concurrent.futures import Executor

import numpy as np

from streamspec._errors import InputError, UndefinedError
from streamspec._log.events import Arrival, Epoch
from streamspec._options import Options
from streamspec._store.map_scanner import Floats, MapScanner
from streamspec._store.store import Admitted, Scan, Scans, Store
from streamspec.contracts import LinearMap, Matrix, View

_EPSILON = float(np.finfo(float).eps)
_VECTORS, _POWER_STEPS, _LEAST_OVERLAP = 4, 10, 0.01
"""All four vectors have less overlap with the top singular vector once in 2·10⁸ draws."""
_SYMMETRIC, _MOST_NOISE = 1e-12, 1e-3
_ENTRIES_PER_ROW = 32  # What a product costs is unknown, and a plan must not depend on a clock.


class MapStore(Store):
    def __init__(self, linear_map: LinearMap, view: View, options: Options) -> None:
        if view.undirected or options.nodes is not None or options.weights:
            raise InputError(
                "A matrix that is known by its products takes --matrix raw, gram or covariance, "
                "and neither --nodes nor --weights. Leave them out, or give the entries."
            )
        self._map, self._view, self._seed = linear_map, view, options.seed

    def add(self, arrival: Arrival) -> Admitted:
        return iter(())

    def expire(self, pane: int) -> None:
        """It has no panes."""

    def pin(self, epoch: Epoch) -> Admitted:
        return iter(())

    def scans(self) -> Scans:
        return Scans(self._scan, [])

    def _scan(self, pool: Executor) -> Scan:
        view, (height, width) = self._view, self._map.shape
        linear_map = _Gram(self._map, centred=view.centred) if view.of_rows else self._map
        (rows, cols), random = linear_map.shape, np.random.default_rng(self._seed)
        vectors = random.normal(size=(cols, _VECTORS))
        images = linear_map.times(vectors)
        size, noise = _size(images), _noise(linear_map, vectors, images)
        if noise > _MOST_NOISE * size:
            raise InputError("The operator is not linear: M(x + y) differs from Mx + My.")
        skew = _asymmetry(vectors, images) if rows == cols else math.inf
        if symmetric := skew <= max(_SYMMETRIC * size, 10 * noise):
            linear_map = _Symmetric(linear_map)
        norm = _norm_bound(linear_map, vectors)
        row_ids = np.arange(rows, dtype=np.uint64)
        roundoff = math.sqrt(max(rows, cols)) + (4 * noise / size / _EPSILON if size else 0)
        # Large entries may hide the asymmetry of small ones, so none is taken to be exactly 0.
        asymmetry = 2 * max(skew, _EPSILON * size) if symmetric else 0.0
        matrix = Matrix(
            view=view,
            rows=rows,
            cols=cols,
            has_rows=False,
            nnz=None,
            implicit=_ENTRIES_PER_ROW * max(height, width, 1),
            symmetric=symmetric,
            bounds=(-norm if symmetric and norm and not view.of_rows else 0.0, norm),
            singular=view.of_rows and height - view.centred < width,
            roundoff=roundoff,
            drift=roundoff,
            asymmetry=asymmetry,
            relative_asymmetry=math.inf if asymmetry else 0.0,
            row_ids=row_ids,
            col_ids=row_ids if symmetric else np.arange(cols, dtype=np.uint64),
        )
        return Scan(matrix, MapScanner(linear_map, matrix), 8 * (rows + cols), indexed=True)


class _Symmetric(LinearMap):
    """A symmetric matrix need not offer products with its transpose."""

    def __init__(self, matrix: LinearMap) -> None:
        self._matrix, self.shape, self.diagonal = matrix, matrix.shape, matrix.diagonal

    @property
    def _columns_at_once(self) -> int:
        return self._matrix._columns_at_once

    def times(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        return self._matrix.times(vectors)


class _Gram(LinearMap):
    def __init__(self, rows: LinearMap, *, centred: bool) -> None:
        self._rows, self._centred, self.shape = rows, centred, (rows.shape[1],) * 2
        if centred and rows.shape[0] < 2:
            raise UndefinedError("a covariance needs at least two rows")

    @property
    def _columns_at_once(self) -> int:
        return self._rows._columns_at_once

    def times(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        images = self._rows.times(vectors)
        if self._centred:
            images -= images.mean(axis=0)
            images -= images.mean(axis=0)  # What rounding left would be multiplied by the mean.
            images /= len(images) - 1
        return self._rows.times(images, transposed=True)


def _lengths(columns: Floats) -> Floats:
    """Without squaring, which might overflow."""
    return np.asarray(np.hypot.reduce(columns, axis=0, initial=0.0))


def _size(images: Floats) -> float:
    return float(np.hypot.reduce(_lengths(images))) / math.sqrt(images.shape[1])


def _noise(matrix: LinearMap, vectors: Floats, images: Floats) -> float:
    mixed = matrix.times(0.6 * vectors[:, :2] + 0.8 * vectors[:, 2:])
    return _size(mixed - 0.6 * images[:, :2] - 0.8 * images[:, 2:])


def _asymmetry(vectors: Floats, images: Floats) -> float:
    forms = vectors.T @ images
    return _size((forms - forms.T)[np.triu_indices(_VECTORS, 1)][None, :])


def _norm_bound(matrix: LinearMap, vectors: Floats) -> float:
    """q steps of the power method stretch g by at least σ₁^q times its overlap with the top."""
    logs = np.zeros(_VECTORS)
    for step in range(_POWER_STEPS):
        vectors = matrix.times(vectors, transposed=step % 2 == 1)
        if not (lengths := _lengths(vectors)).all():
            return 0.0
        vectors, logs = vectors / lengths, logs + np.log(lengths)
    return math.exp((logs.max() - math.log(_LEAST_OVERLAP)) / _POWER_STEPS)
