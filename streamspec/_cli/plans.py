"""The planner's reasons, as a table."""

from collections.abc import Sequence

from rich.console import Console
from rich.table import Table

from streamspec._budget import Budget
from streamspec._solver.planner import Candidate
from streamspec.contracts import Estimate, InputError, Matrix


class Plans:
    """The plan of a job. Each group has its own, and that of the largest is shown."""

    def __init__(self, *, grouped: bool) -> None:
        self._grouped, self._count = grouped, 0
        self._largest: tuple[Matrix, Sequence[Candidate]] | None = None
        self._failure: str | None = None

    def add(self, matrix: Matrix, candidates: Sequence[Candidate]) -> None:
        self._count += 1
        if self._largest is None or _size(matrix) > _size(self._largest[0]):
            self._largest = matrix, candidates

    def note_failure(self, estimate: Estimate) -> None:
        """A group that no method fits gets a failed record, where a whole job would raise."""
        if estimate.group is not None and estimate.status == "failed":
            self._failure = self._failure or f"In the group {estimate.group!r}: {estimate.reason}"

    def text(self) -> str:
        if self._largest is None:
            return ""
        heading = f"The largest group of {self._count:,}\n" if self._grouped else ""
        return heading + _table(*self._largest)

    def raise_any_failure(self) -> None:
        if self._failure:
            raise InputError(self._failure)


def _size(matrix: Matrix) -> tuple[int, int]:
    return matrix.rows + matrix.cols, matrix.nnz or 0


def _table(matrix: Matrix, candidates: Sequence[Candidate]) -> str:
    table = Table("stat", "method", "passes", "--memory", "verdict", box=None, pad_edge=False)
    for candidate in candidates:
        cost = candidate.cost
        needs = (str(cost.passes), Budget.holding(candidate.state)) if cost else ("", "")
        if candidate.taken:
            verdict = "taken: the fastest that fits"
        else:
            verdict = (
                f"refused: {candidate.refusal}" if candidate.refusal else "fits, but is slower"
            )
        table.add_row(candidate.stat.text, candidate.method, *needs, verdict)

    about, kind = "" if matrix.counted else "about ", "symmetric" if matrix.symmetric else "general"
    console = Console(markup=False, highlight=False, emoji=False)
    with console.capture() as captured:
        console.print(f"{matrix.view}: {about}{matrix.rows:,} x {matrix.cols:,}, {kind}\n")
        console.print(table)
    return captured.get()
