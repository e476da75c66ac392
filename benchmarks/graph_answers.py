"""Extreme eigenvalues, components and triangles of the real graphs, against SciPy.

The reference for eigenvalues takes each component by itself: a small one as a dense matrix, and a
large one by ARPACK, with shift-invert for the bottom of the Laplacian. With --large it is the
power-law graph of 10⁷ edges, whose ten largest eigenvalues are also timed against `eigsh`,
and whose Laplacian has hubs far beyond the bulk of its density.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import LinearOperator, eigsh

import streamspec
from benchmarks.graphs import adjacency, power_law_edges
from benchmarks.routes import lu
from benchmarks.truth import matrix_of

COUNT = 10
_MOST_DENSE = 500


def reference(matrix: sparse.csr_array, *, top: bool) -> np.ndarray:
    labels, values = connected_components(matrix)[1], []
    order = np.argsort(labels, kind="stable")
    matrix, ends = matrix[order][:, order], np.r_[0, np.bincount(labels).cumsum()]
    for part in map(slice, ends, ends[1:]):
        block = matrix[part, part]
        if block.shape[0] <= _MOST_DENSE:
            values += list(np.linalg.eigvalsh(block.toarray()))
        elif top:
            values += list(eigsh(block, COUNT + 2, which="LA", tol=1e-7, rng=0)[0])
        else:
            factor = lu(block + 1e-9 * sparse.eye_array(block.shape[0]))
            inverse = LinearOperator(block.shape, factor.solve, dtype=float)
            values += list(eigsh(block, COUNT + 2, sigma=-1e-9, OPinv=inverse, tol=1e-7, rng=0)[0])
    return np.sort(values)[-COUNT:] if top else np.sort(values)[:COUNT]


def triangles(graph: sparse.csr_array) -> float:
    """Each is counted once, from its node of least degree."""
    order = np.argsort(np.diff(graph.indptr), kind="stable")
    upper = sparse.triu(graph[order][:, order], 1, "csr")
    strips = (upper[at : at + 50_000] for at in range(0, len(order), 50_000))
    return float(sum((strip @ upper).multiply(strip).sum() for strip in strips))


def judge(result, truths: np.ndarray) -> tuple[bool, str]:
    """Whether it is `ok` and holds every true value, and its method and largest relative error."""
    slack = 1e-13 + 1e-9 * np.abs(truths)  # For the reference.
    held = np.all((result.lows <= truths + slack) & (truths - slack <= result.highs))
    error = (np.abs(result.points - truths) / np.where(np.abs(truths) > 1e-12, truths, 1)).max()
    return bool(
        held and result.status == "ok"
    ), f"`{result.method}`, {abs(error):.0e}, {result.seconds:.1f} s"


def real_graphs(data: Path, pattern: str, tolerance: float) -> bool:
    columns = "Graph", "Components", "Top, adjacency", "Bottom, Laplacian"
    columns += "The same, largest component", "Triangles", "Target"
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    run, verdicts = partial(streamspec.estimate, tolerance=tolerance), []
    for path in sorted((data / "graphs").glob(pattern), key=lambda path: path.stat().st_size):
        graph = matrix_of(path, "adjacency")
        parts, labels = connected_components(graph)
        stats = [f"top-eigenvalues:{COUNT}", "components", "triangles"]
        top, components, counted = run(graph, stats, matrix="adjacency")
        checks = [judge(top, reference(graph, top=True))]
        inside = np.flatnonzero(labels == np.bincount(labels).argmax())
        for each in (graph, graph[inside][:, inside]) if parts > 1 else (graph,):
            stats = [f"bottom-eigenvalues:{COUNT}", "algebraic-connectivity"]
            bottom, second = run(each, stats, matrix="normalized-laplacian")
            if each is graph and parts >= COUNT:  # Each component has the eigenvalue 0.
                truths = np.zeros(COUNT)
            else:
                truths = reference(sparse.csr_array(laplacian(each, normed=True)), top=False)
            held, cell = judge(bottom, truths)
            held &= second.status == "ok" and second.low - 1e-13 <= truths[1] <= second.high + 1e-13
            checks.append((held, cell))
        exact = (components.value, counted.value) == (parts, triangles(graph))
        verdicts.append(exact and all(held for held, _ in checks))
        cells = path.name.removeprefix("out.").partition(".")[0], parts
        cells += *(checks[at][1] for at in (0, 1, -1)), f"{counted.value:,.0f}, `{counted.method}`"
        print(
            "|",
            *(f"{cell} |" for cell in cells),
            "met |" if verdicts[-1] else "MISSED |",
            flush=True,
        )
    return all(verdicts)


def timed(work):
    started = time.perf_counter(), time.process_time()
    result = work()
    wall, cpu = time.perf_counter() - started[0], time.process_time() - started[1]
    return result, f"{wall:.1f} s, {cpu:.1f} s of CPU"


def large_graph(tolerances: list[float]) -> bool:
    """Both start from the arrays of the edges' ends."""
    src, dst = power_law_edges(10**6, 10**7)
    stat, met = f"top-eigenvalues:{COUNT}", True
    run = partial(streamspec.estimate, matrix="adjacency")
    run(np.column_stack([src, dst])[:50_000], [stat, "triangles"])  # This loads the kernels.
    edges = np.column_stack([src, dst])
    graph, spent = timed(lambda: adjacency(src, dst))
    print(f"SciPy builds the matrix: {spent}")
    truths = np.sort(eigsh(graph, COUNT, which="LA", tol=1e-7, return_eigenvectors=False, rng=0))
    for tolerance in tolerances:
        (found,), spent = timed(partial(run, edges, stat, tolerance=tolerance))
        held, cell = judge(found, truths)
        print(f"Tolerance {tolerance}: {cell}, {found.passes} passes, {spent}; held: {held}")
        values, spent = timed(
            partial(
                eigsh, graph, COUNT, which="LA", tol=tolerance, return_eigenvectors=False, rng=0
            )
        )
        print(
            f"  eigsh alone: {np.abs(np.sort(values) / truths - 1).max():.0e}, {spent}", flush=True
        )
        met &= held
    (counted,), spent = timed(partial(run, edges, "triangles"))
    print(f"Triangles: {counted.value:,.0f} by {counted.method}, {spent}", flush=True)
    truth, spent = timed(lambda: triangles(sparse.csr_array(graph)))
    print(f"  SciPy alone: {truth:,.0f}, {spent}")
    (density,), spent = timed(partial(run, edges, "density", matrix="laplacian"))
    bound = f"{density.status} within {density.w1_bound:.2g}"
    print(f"The Laplacian's density: {bound}, {density.passes} passes, {spent}")
    return met and counted.value == truth and density.status == "ok"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder with graphs/")
    parser.add_argument("--graphs", default="*", help="a pattern for the names of their files")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--tolerance", type=float, default=0.01)
    arguments = parser.parse_args()
    if arguments.large:
        raise SystemExit(not large_graph([arguments.tolerance, 1e-6]))
    raise SystemExit(not real_graphs(arguments.data, arguments.graphs, arguments.tolerance))


if __name__ == "__main__":
    main()
