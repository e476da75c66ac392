"""The diagonal of a symmetric view."""

from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, Layout, Matrix
from streamspec_operators._spectrum import Floats


class Diagonal(Fold):
    layout = Layout.TILES
    concurrent = True

    def __init__(self, matrix: Matrix) -> None:
        self._diagonal = np.zeros(len(matrix.row_ids))

    def update(self, batch: Batch) -> None:
        loops = batch[batch.src == batch.dst]
        np.add.at(self._diagonal, loops.src, loops.weight)

    def merge(self, other: Self) -> None:
        self._diagonal += other._diagonal

    def result(self) -> Floats:
        return self._diagonal
