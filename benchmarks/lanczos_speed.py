"""16 probes × 20 Lanczos steps for log det(L + I), against imate, on the same cores in one run.

imate has the matrix in memory. streamspec gets it from its store through the coordinator, as
in any job. Neither is timed while it builds the matrix.
"""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import imate
import numpy as np

import streamspec
from benchmarks import peer
from benchmarks.processes import table
from streamspec.contracts import Answer, Fold, Layout
from streamspec_operators._krylov.allocation import block_allocator
from streamspec_operators._krylov.product import BlockProduct, aligned_zeros
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._krylov.recurrence import Operand, Recurrence
from streamspec_operators._lanczos import Lanczos
from streamspec_operators._spectrum import (
    unit_of,
)

PROBES, STEPS = 16, 20


def ours(task, dtype):
    matrix, unit = task.matrix, unit_of(task.matrix)
    with block_allocator(task) as allocate:
        probes = allocate(matrix.row_ids, PROBES, dtype)
        probes.fill_signs(task.seed, 0)
        recurrence = Recurrence(Operand(matrix), probes)
        for _ in range(STEPS):
            yield from recurrence.step()
    quadrature = Quadrature(recurrence.alpha, recurrence.beta, (0, 2 / unit), 0, None)
    return matrix.rows * quadrature.gauss.integrate(lambda x: np.log1p(unit * x)).mean()


def theirs(matrix, threads):
    size = {"min_num_samples": PROBES, "max_num_samples": PROBES, "lanczos_degree": STEPS}
    return imate.logdet(matrix, method="slq", num_threads=threads, **size)


class RowsFetched(Fold):
    """How often a pass moves on to another row of its input, which no cache can then hold."""

    layout, count = Layout.TILES, 0

    def update(self, batch):
        self.count += np.count_nonzero(np.diff(batch.dst)) + 1

    def merge(self, other):
        self.count += other.count

    def result(self):
        return self.count


def copied_bytes_a_second(threads):
    """Read and written, by all threads at once, in arrays far larger than the cache."""
    arrays, seconds = np.ones((threads, 2, 1 << 25)), []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(5):
            start = time.perf_counter()
            list(pool.map(lambda pair: np.copyto(*pair), arrays))
            seconds.append(time.perf_counter() - start)
    return arrays.nbytes / statistics.median(seconds)


def traffic(task):
    """One product's seconds, and the least bytes: the tiles, the rows fetched, the output twice."""
    rows, seconds = task.matrix.rows, []
    source, target = (aligned_zeros(rows, PROBES, np.float64) for _ in range(2))
    source += 1
    for _ in range(7):
        start = time.perf_counter()
        yield BlockProduct(source, target, 1.0, Layout.TILES)
        seconds.append(time.perf_counter() - start)
    fetched = yield RowsFetched()
    return statistics.median(seconds), 4 * task.matrix.nnz + 8 * PROBES * (fetched + 2 * rows)


def against_imate(path, repeats):
    shifted, rows, product = peer.shifted_laplacian(peer.read(path)), [], []

    class Contest(Lanczos):
        """The two take turns, so that a noisy neighbour slows both alike."""

        def run(self, task):
            for dtype in (np.float64, np.float32):
                yield from ours(task, dtype)  # Compiles the kernels and lays out the spool.
                matrix, times = shifted.astype(dtype), []
                for _ in range(repeats):
                    start = time.perf_counter()
                    value = yield from ours(task, dtype)
                    middle = time.perf_counter()
                    values = f"{value:,.0f}", f"{theirs(matrix, task.threads):,.0f}"
                    times.append((middle - start, time.perf_counter() - middle))
                own, other = map(statistics.median, zip(*times, strict=True))
                cells = f"{own:.2f} s", f"{other:.2f} s", f"{other / own:.1f}×"
                rows.append((dtype.__name__, *cells, *values))
            product.extend([*(yield from traffic(task)), copied_bytes_a_second(task.threads)])
            return dict.fromkeys(task.stats, Answer(0, 0, 0))

    (result,) = streamspec.estimate(path, "logdet:1", method=Contest, memory="2GB")
    assert result.status == "ok", result.reason
    header = "Precision", "streamspec", "imate", "Ratio", "streamspec's log-det", "imate's"
    table(f"{path.stem}: {PROBES} probes × {STEPS} steps", header, *rows)
    seconds, moved, most = product
    print(
        f"\nOne product in double precision moves {moved / 1e9:.2f} GB in {seconds:.3f} s. That is "
        f"{moved / seconds / most:.0%} of the {most / 1e9:.1f} GB/s at which memory is copied."
    )
