"""An operator that keeps what a pass hands it."""

import pickle

import numpy as np

from streamspec.contracts import Answer, Cost, Fold, Layout, Operator


class Collect(Fold):
    def __init__(self, layout):
        self.layout, self.batches = layout, []

    def update(self, batch):
        self.batches.append(pickle.loads(pickle.dumps(batch)))

    def merge(self, other):
        self.batches += other.batches

    def result(self):
        return self.batches


def collector(seen, *, with_table=True):
    """Runs one pass in all layouts, and appends the matrix's facts and each layout's batches."""

    class Collector(Operator):
        stats, indexed = frozenset({"collect"}), with_table

        @classmethod
        def cost(cls, task):
            return Cost(memory=0, passes=1, seconds=0)

        def run(self, task):
            layouts = list(Layout) if self.indexed else [Layout.UPDATES, Layout.ROWS]
            if not task.matrix.has_rows:
                layouts.remove(Layout.ROWS)
            batches = yield tuple(map(Collect, layouts))
            seen.append((task.matrix, dict(zip(layouts, batches, strict=True))))
            return dict.fromkeys(task.stats, Answer(0, 0, 0))

    return Collector


def assembled(matrix, layout, batches):
    dense = np.zeros((len(matrix.row_ids), len(matrix.col_ids)))
    for batch in batches:
        rows, cols = batch.src, batch.dst
        if layout is Layout.TRANSPOSED_TILES:
            rows, cols = cols, rows
        elif layout is not Layout.TILES:
            rows, cols = matrix.row_ids.searchsorted(rows), matrix.col_ids.searchsorted(cols)
        np.add.at(dense, (rows, cols), batch.weight)
    return dense
