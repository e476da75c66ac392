"""The applications of Krishnan 2022, sections 3.3 and 3.4, on dense or sparse matrices in memory.

Products. AB = Σ aᵢ bᵢᵀ from a sample of its terms, with the vectors of each sampled too.

Term i is kept with the chance pᵢ, and sampling raises the expected squared norm of each vector by
a factor of at most g. All errors are independent with mean 0, so with wᵢ = ‖aᵢ‖ ‖bᵢ‖,

    E ‖C - AB‖²_F ≤ g² Σ wᵢ² (1 / pᵢ - 1) + (g² - 1) Σ wᵢ².

Ridge regression. Conjugate gradients on (AᵀA + λI) x = Aᵀb, preconditioned by PᵀP + λI for a
sparsifier P. If ‖A - P‖₂ ≤ √λ / 4, the condition number falls to 3 (Lemma 3.4.1). A coarser P takes
more steps to the same answer.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from streamspec.contracts import InputError
from streamspec_operators._krylov.in_memory import LinearMap, conjugate_gradients, norm_lower_bound
from streamspec_operators._sparsify.samplers import rates
from streamspec_operators._spectrum import Floats

Array = Any
"""A NumPy array of two dimensions, or a CSR array."""
_BLOCK_ENTRIES = 1 << 16
_SAFE_SIZES = 1e-60, 1e60  # Fourth powers stay within floating point.

# For products.
_RISK = 1e-4  # Of each measurement.
_MOST_TRIALS = 8
_MOST_GROWTH = 2.0
_SPARSE_SLOWDOWN = 100  # Of a multiplication in a sparse product, against one in BLAS.

# For ridge regression.
_SHARE_KEPT = 0.02
_ENTRIES_PER_COLUMN = 20
_PRODUCTS_FOR_A_FACTOR = 1000  # n³ may be so many times the entries of A.
_KEPT_OF_PILOT = 500
_INNER_TOLERANCE = 0.03


def approximate_product(
    left: Any, right: Any, error: float, *, norm: str = "frobenius", seed: int = 0
) -> Any:
    """A SciPy CSR array C with ‖C - AB‖ ≤ error · ‖A‖ ‖B‖, for dense or sparse A and B.

    In the norm "frobenius" that holds for the root mean square over seeds. In the norm "spectral"
    it is checked, and holds with probability above 0.999. (Krishnan 2022, Theorems 3.1.4, 3.1.5.)

    >>> import numpy as np
    >>> a = np.random.default_rng(0).standard_normal((20, 500))
    >>> product = approximate_product(a, a.T, 0.3, norm="spectral")
    >>> bool(np.linalg.norm(product - a @ a.T, 2) <= 0.3 * np.linalg.norm(a, 2) ** 2)
    True
    """
    left, right = _checked(left, "left"), _checked(right, "right")
    if left.shape[1] != right.shape[0]:
        raise InputError(f"Matrices of shapes {left.shape} and {right.shape} have no product.")
    if not (isinstance(error, Real) and 0 < error < 1):
        raise InputError(f"error must lie between 0 and 1, and {error!r} does not.")
    if norm not in ("frobenius", "spectral"):
        raise InputError(f"norm does not know {norm!r}. Choose frobenius or spectral.")
    squares, random = (_line_sums(left, 2)[1], _line_sums(right, 2)[0]), _generator(seed)
    if not squares[0] @ squares[1]:
        return sparse.csr_array((left.shape[0], right.shape[1]))
    frobenius = [math.sqrt(side.sum()) for side in squares]
    if norm == "frobenius":
        return _sampled_product(left, right, squares, error * math.prod(frobenius), random)

    norms = [norm_lower_bound(side, 0.5, random) for side in (left, right)]
    target = error * math.prod(norms)
    # An error spread over as many directions as the stable rank is so much larger in ‖·‖_F.
    allowed = target * min(f / two for f, two in zip(frobenius, norms, strict=True)) / 2
    exact = aslinearoperator(left) @ aslinearoperator(right)
    for _ in range(_MOST_TRIALS):
        product = _sampled_product(left, right, squares, allowed, random)
        bound = norm_lower_bound(exact - aslinearoperator(product), _RISK, random) / 0.8
        if bound <= target:
            return product
        allowed *= 0.8 * target / bound
    return sparse.csr_array(left @ right)


def _sampled_product(
    left: Array,
    right: Array,
    squares: tuple[Floats, Floats],
    allowed: float,
    random: np.random.Generator,
) -> Array:
    """Each of the two parts of the variance gets half of allowed²."""
    weights = np.sqrt(squares[0] * squares[1])
    share = allowed**2 / 2 / float(weights @ weights)
    excess = min(share / (math.sqrt(1 + share) + 1), _MOST_GROWTH - 1)  # g - 1
    if excess < 1e-30:
        return sparse.csr_array(left @ right)
    chances = np.minimum(weights * (weights.sum() * 2 * (1 + excess) ** 2 / allowed**2), 1)
    terms = np.flatnonzero(random.random(len(chances)) < chances)

    # A vector sampled at the rate r gains at most ‖a‖₁ / r in its squared norm.
    columns, rows = left[:, terms], right[terms]
    rate = _line_sums(columns, 1)[1] / (excess * squares[0][terms])
    columns = _thinned(columns, np.zeros(left.shape[0]), rate, random)
    rate = _line_sums(rows, 1)[0] / (excess * squares[1][terms])
    rows = _thinned(rows, rate, np.zeros(right.shape[1]), random)
    rows.data /= np.repeat(chances[terms], np.diff(rows.indptr))

    work = np.bincount(columns.indices, minlength=len(terms)) @ np.diff(rows.indptr).astype(float)
    if work * _SPARSE_SLOWDOWN > left.shape[0] * len(terms) * right.shape[1]:
        return sparse.csr_array(columns.toarray() @ rows.toarray())
    return columns @ rows


def ridge(
    matrix: Any,
    target: Any,
    penalty: float,
    *,
    tolerance: float = 1e-8,
    budget: int | None = None,
    seed: int = 0,
) -> Floats:
    """The x that minimises ‖Ax - b‖² + penalty · ‖x‖², for a dense or sparse A.

    The residual of the normal equations is at most `tolerance` · ‖Aᵀb‖, or StreamspecError is
    raised. The preconditioner has about `budget` entries, by default 2% of those of A.

    >>> ridge([[1, 0], [0, 2], [0, 0]], [2, 5, 1], penalty=1).round(6).tolist()
    [1.0, 2.0]
    """
    matrix = _checked(matrix, "matrix")
    if np.shape(target) != matrix.shape[:1]:
        raise InputError(f"target must have the shape {matrix.shape[:1]}, not {np.shape(target)}.")
    if not (isinstance(penalty, Real) and 0 < penalty < math.inf):
        raise InputError(f"penalty must be a positive number, not {penalty!r}.")
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, and {tolerance!r} does not.")
    if budget is not None and not (isinstance(budget, Integral) and budget >= 1):
        raise InputError(f"budget must be a whole number of entries from 1 up, not {budget!r}.")
    right_side: Floats = matrix.T @ _checked([target], "target")[0]
    if not right_side.any():
        return right_side

    size = budget or max(_SHARE_KEPT * matrix.size, _ENTRIES_PER_COLUMN * len(right_side))
    sample = _sparsifier(matrix, size / matrix.size, _generator(seed))
    precondition = _preconditioner(sample, penalty, matrix.size)
    return conjugate_gradients(
        _normal_operator(matrix, penalty), right_side, precondition, tolerance
    )


def _sparsifier(matrix: Array, share: float, random: np.random.Generator) -> Array:
    """Theorem 3.1.2, at the rate that keeps this share of a pilot sample of the entries."""
    rows, cols = rates(*_line_sums(matrix, 1))
    picks = random.integers(matrix.size, size=min(math.ceil(_KEPT_OF_PILOT / share), matrix.size))
    if isinstance(matrix, np.ndarray):
        values = matrix[(places := np.divmod(picks, len(cols)))]
    else:
        values = matrix.data[picks]
        places = np.searchsorted(matrix.indptr, picks, side="right") - 1, matrix.indices[picks]
    importance = np.abs(values) * np.maximum(rows[places[0]], cols[places[1]])
    ladder = 1.1 ** np.arange(1000)
    rung = bisect_right(ladder, share, key=lambda s: np.minimum(s * importance, 1).mean())
    rate = ladder[max(rung - 1, 0)]
    return _thinned(matrix, rate * rows, rate * cols, random)


def _normal_operator(matrix: Array, penalty: float) -> LinearMap:
    transposed = matrix.T
    return lambda x: transposed @ (matrix @ x) + penalty * x


def _preconditioner(sample: Array, penalty: float, entries: int) -> LinearMap:
    size = sample.shape[1]
    if size**3 <= _PRODUCTS_FOR_A_FACTOR * entries:
        gram = (sample.T @ sample).toarray()
        # The floor keeps the factorisation from breaking down when the penalty is below rounding.
        gram[np.diag_indices(size)] += penalty + 1e-15 * size * gram.diagonal()
        factor = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
        return lambda residual: linalg.cho_solve(factor, residual, check_finite=False)
    system = LinearOperator((size, size), _normal_operator(sample, penalty), dtype=float)
    scales = sparse.diags_array(1 / (_line_sums(sample, 2)[1] + penalty))
    return lambda residual: cg(system, residual, rtol=_INNER_TOLERANCE, maxiter=size, M=scales)[0]


def _checked(matrix: Any, name: str) -> Array:
    try:
        matrix = sparse.csr_array(matrix) if hasattr(matrix, "tocsr") else np.asarray(matrix)
    except ValueError:
        raise InputError(f"{name} must be a real matrix, with rows of one length.") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a real matrix, not {matrix.dtype} of shape {matrix.shape}."
        )
    matrix = matrix.astype(float, copy=False)
    if not isinstance(matrix, np.ndarray) and not matrix.has_canonical_format:
        (matrix := matrix.copy()).sum_duplicates()  # The caller's matrix stays as it is.
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    largest = np.maximum(values.max(initial=0), -values.min(initial=0))
    if not np.isfinite(largest):
        raise InputError(f"{name} has an entry that is not finite. Replace or drop it.")
    if largest and not _SAFE_SIZES[0] <= largest <= _SAFE_SIZES[1]:
        raise InputError(f"The largest entry of {name} is {largest:.3g}. Scale it nearer to 1.")
    return matrix


def _generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return np.random.default_rng(seed)


def _line_sums(matrix: Array, power: int) -> tuple[Floats, Floats]:
    """Σ |a|^power, of each row and of each column."""
    rows, cols = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    for at, block in _blocks(matrix):
        sizes = abs(block) if power == 1 else block * block
        rows[at : at + block.shape[0]] = sizes.sum(axis=1)
        cols += sizes.sum(axis=0)
    return rows, cols


def _thinned(matrix: Array, rows: Floats, cols: Floats, random: np.random.Generator) -> Array:
    """Keeps aᵢⱼ with the chance p = |aᵢⱼ| · max(rowsᵢ, colsⱼ), at most 1, and divides it by p."""
    parts = [sparse.csr_array((0, matrix.shape[1]))]
    for at, block in _blocks(matrix):
        if not isinstance(block, np.ndarray):
            (i, j), values = (entries := block.tocoo()).coords, entries.data
            chances = np.abs(values) * np.maximum(rows[at + i], cols[j])
            kept = np.flatnonzero(random.random(len(values)) < chances)
            i, j, values, chances = i[kept], j[kept], values[kept], chances[kept]
        else:
            chances = np.abs(block) * np.maximum(rows[at : at + len(block), None], cols)
            i, j = np.divmod(np.flatnonzero(random.random(block.shape) < chances), len(cols))
            values, chances = block[i, j], chances[i, j]
        parts.append(sparse.csr_array((values / np.minimum(chances, 1), (i, j)), block.shape))
    return sparse.vstack(parts, format="csr")


def _blocks(matrix: Array) -> Iterator[tuple[int, Array]]:
    """A dense matrix goes in blocks of rows that stay in cache."""
    if sparse.issparse(matrix):
        yield 0, matrix
        return
    height = max(_BLOCK_ENTRIES // max(matrix.shape[1], 1), 1)
    yield from ((at, matrix[at : at + height]) for at in range(0, len(matrix), height))
