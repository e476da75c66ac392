"""The one-pass sketch of Braverman, Chestnut, Krauthgamer, Li, Woodruff and Yang (2018).

For independent t × n matrices with E[GᵀG] = I,

    X = tr(G₁ A G₂ᵀ · G₂ Aᵀ G₃ᵀ · G₃ A G₄ᵀ ⋯ G₁ᵀ)

is unbiased for tr((A Aᵀ)^(p/2)), and for tr(Aᵖ) if A is symmetric. Each factor is linear in A, and
t = n^(1-2/p) makes the relative variance constant.

p = 2, and p = 4 in the variant jl, need random matrices on one side only.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from streamspec.contracts import Answer, Batch, Cost, Fold, Operator, Passes, Stat, Task
from streamspec_operators._pieces.embedding import SubspaceEmbedding
from streamspec_operators._pieces.hashing import hash_ids, hash_key
from streamspec_operators._pieces.rows import Ids
from streamspec_operators._powers import coarse_unit, powers_of
from streamspec_operators._sketches import products
from streamspec_operators._sketches.interval import (
    RoundingMeter,
    TraceCopies,
    answer_from,
    largest,
)
from streamspec_operators._sketches.one_pass import Sketch, cost_of, one_pass
from streamspec_operators._sketches.sizing import (
    FEWEST_COPIES,
    SPARE_COPIES,
    SizeModel,
    SketchShape,
    chain_variance,
    memory_per_power,
    refuse,
    round_up,
    variance_allowed,
)
from streamspec_operators._spectrum import Floats
from streamspec_operators._timing import LOADING, fold_passes, total_seconds

_NARROWEST = 8
_OVERHEAD = 24_000
_TOO_MANY_COLUMNS = "the stream has more columns than bilinear:jl has room for; raise --memory"


class Bilinear(Operator):
    """One pass over any stream in n^(2-4/p) words. Variants: gaussian, and jl for p = 4."""

    stats = frozenset({"schatten"})
    least_seconds = LOADING
    variants = "gaussian|jl"

    def __init__(self) -> None:
        self._jl = JohnsonLindenstrauss()

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        if reason := refuse(task):
            return reason
        if task.variant == "jl":
            return JohnsonLindenstrauss.cost(task)
        per_entry = 1e-4 if task.variant == "gaussian" else 1e-5
        sketches = _sketches(task)
        cost = cost_of(sketches, task, per_entry)
        by_rows = any(isinstance(sketch, BilinearChain) and sketch.gram for sketch in sketches)
        return replace(cost, whole_rows=by_rows)

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        return self._jl.run(task) if task.variant == "jl" else one_pass(_sketches(task), task)


def _sketches(task: Task) -> list[Sketch]:
    gaussian = task.variant == "gaussian"
    rows = task.matrix.row_order and task.matrix.has_rows
    return [
        Frobenius()
        if p == 2 and not gaussian
        else BilinearChain(p, gaussian, gram=rows and p % 2 == 0 and p > 2)
        for p in powers_of(task)
    ]


@dataclass(frozen=True)
class BilinearChain(Sketch):
    p: int
    gaussian: bool = False
    gram: bool = False
    """Sketch AᵀA, a row at a time, for the power p/2 (section 1.3)."""

    @property
    def length(self) -> int:
        return self.p // 2 if self.gram else self.p

    @property
    def stored_factors(self) -> int:
        """How many factors are stored. In a chain of two, one is the transpose of the other."""
        return 1 if self.length == 2 else self.length

    def size_model(self) -> SizeModel:
        return SizeModel(
            variance=partial(chain_variance, self.length),
            nbytes=partial(products.products_bytes, factors=self.stored_factors),
            narrowest=4 * self.length,
            most_copies=1024 if self.gaussian else 256,
            dense=self.gaussian,
        )

    def fold(self, shape: SketchShape, task: Task) -> Fold:
        own = products.random_matrices(task.seed, f"bilinear {self.p}", shape.copies, self.length)
        following = np.roll(own, -1, axis=1)
        # Every second factor, G Aᵀ Hᵀ, is kept as its transpose H A Gᵀ.
        flipped = np.arange(self.length) % 2 == 1
        left = np.where(flipped, following, own)[:, : self.stored_factors]
        right = np.where(flipped, own, following)[:, : self.stored_factors]
        if self.gram:
            gram = products.GaussianGramProducts if self.gaussian else products.SparseGramProducts
            return gram(left, right, shape.width, coarse_unit(task.matrix))
        plain = products.GaussianProducts if self.gaussian else products.SparseProducts
        return plain(left, right, shape.width)

    def read_copies(self, result: Floats, task: Task) -> TraceCopies:
        unit = largest(result)
        values = np.array([self._trace(kept, unit) for kept in result])
        return TraceCopies(
            values, coarse_unit(task.matrix) * math.sqrt(unit) if self.gram else unit
        )

    def _trace(self, kept: Floats, unit: float) -> float:
        factors = [
            kept[i % self.stored_factors].T if i % 2 else kept[i] for i in range(self.length)
        ]
        # A small matrix leaves most buckets empty.
        used = [np.flatnonzero(factor.any(axis=1)) for factor in factors]
        few = 2 * max(map(len, used)) < kept.shape[1]

        def factor(i: int) -> Floats:
            part = np.ix_(used[i], used[(i + 1) % self.length])
            kept_part: Floats = factors[i][part] if few else factors[i]
            return kept_part / unit

        product = reduce(np.matmul, map(factor, range(self.length - 1)))
        return float(np.einsum("ij,ji", product, factor(self.length - 1)))


class EmbeddedEntries(SubspaceEmbedding):
    """G vec(A): the entries of A are the rows of a single column."""

    def update(self, batch: Batch) -> None:
        entry = hash_ids(hash_key(self.seed, "entry"), batch.src) ^ batch.dst
        super().update(Batch(entry, np.zeros_like(entry), batch.weight))


@dataclass(frozen=True)
class Frobenius(Sketch):
    """X = ‖G vec(A)‖². Hashing whole entries gives t cells the variance that G A Hᵀ has with t²."""

    p = 2

    def size_model(self) -> SizeModel:
        return SizeModel(
            variance=lambda width, rank: 2 / width,
            nbytes=lambda shape: 8 * (shape.copies + 2) * shape.width + _OVERHEAD,
            narrowest=_NARROWEST,
            most_copies=FEWEST_COPIES,
        )

    def fold(self, shape: SketchShape, task: Task) -> Fold:
        fold = EmbeddedEntries(shape.width, shape.copies, seed=task.seed)
        fold.key = "entries", shape, task.seed
        return fold

    def read_copies(self, result: tuple[Ids, Floats], task: Task) -> TraceCopies:
        _, embedded = result
        unit, blocks = largest(embedded), np.split(embedded, FEWEST_COPIES)
        values = np.array([np.square(block / unit).sum() for block in blocks])
        return TraceCopies(values * FEWEST_COPIES, unit)


class JohnsonLindenstrauss:
    """X = ‖(G₁A)(G₂A)ᵀ‖², which is unbiased for the 4-norm's power (section 3.1).

    Its relative variance is about 4/t whatever the size of A, and it keeps 2t words a column.
    """

    def __init__(self) -> None:
        self._rebuilds = 0

    @staticmethod
    def cost(task: Task) -> Cost | str:
        if powers_of(task) != [4]:
            return "the variant jl is for p = 4 only"
        least, enough = (
            round_up(_columns(task) * _column_bytes(width) + _query_bytes(width))
            for width in (_NARROWEST, _ideal_width(task))
        )
        seconds = total_seconds(fold_passes(task.matrix, 1, 5e-6), enough)
        return Cost(memory=least, passes=1, seconds=seconds, enough_memory=enough)

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        def max_columns(width: int) -> int:
            return (memory_per_power(task) - _query_bytes(width)) // _column_bytes(width)

        width = _ideal_width(task)
        while width > _NARROWEST and max_columns(width) < _columns(task):
            width //= 2
        # A kept sketch also holds the columns that have since been deleted. If they fill it, a new
        # key starts it afresh.
        for _ in range(min(2, task.max_passes)):
            fold = SubspaceEmbedding(
                width, 2 * FEWEST_COPIES, seed=task.seed, max_columns=max_columns(width)
            )
            fold.key = "jl", width, max_columns(width), task.seed, self._rebuilds
            result, rounding = yield fold, RoundingMeter(key=("residue", fold.key))
            if result is not None:
                undersized = width < _ideal_width(task)
                answer = answer_from(
                    task, 4, _read_copies(result[1]), rounding, undersized=undersized
                )
                return dict.fromkeys(task.stats, answer)
            self._rebuilds += 1
        return dict.fromkeys(task.stats, Answer(status="failed", reason=_TOO_MANY_COLUMNS))


def _read_copies(embedded: Floats) -> TraceCopies:
    unit, blocks = largest(embedded), np.split(embedded, 2 * FEWEST_COPIES)

    def scaled(block: Floats) -> Floats:
        """Dividing the strided block itself would take a buffer of its size besides."""
        copy = block.copy("K")
        copy /= unit
        return copy

    values = [
        np.square(scaled(first) @ scaled(second).T).sum()
        for first, second in zip(blocks[::2], blocks[1::2], strict=True)
    ]
    return TraceCopies(np.array(values), unit * math.sqrt(len(blocks)))


def _ideal_width(task: Task) -> int:
    allowed = variance_allowed(task, 4) * (FEWEST_COPIES - SPARE_COPIES)
    return max(round_up(4 / allowed), _NARROWEST)


def _columns(task: Task) -> int:
    """The number of columns, with a margin if it is only an estimate."""
    return task.matrix.cols if task.matrix.counted else task.matrix.cols * 9 // 8 + 8


def _column_bytes(width: int) -> int:
    return 8 * (2 * FEWEST_COPIES + 2) * width + 48


def _query_bytes(width: int) -> int:
    return 16 * width**2 + _OVERHEAD
