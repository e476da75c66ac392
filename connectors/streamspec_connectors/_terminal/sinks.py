"""A table for one epoch, and a line for each of many."""

import sys
from collections.abc import Sequence

from rich.console import Console, RenderableType
from rich.table import Table

from streamspec.contracts import Estimate, Sink
from streamspec_connectors._terminal.text import axis, bars, moment, number

_PLOT_WIDTH, _PLOT_HEIGHT, _LINE_PLOT_WIDTH = 61, 5, 21


class TerminalSink(Sink):
    def __init__(self) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._ascii = self._console.options.ascii_only

    def _show(self, parts: Sequence[RenderableType]) -> None:
        with self._console.capture() as captured:
            for part in parts:
                self._console.print(part, soft_wrap=isinstance(part, str))
        # Through sys.stdout, which a progress display may have wrapped to keep its line apart.
        print(captured.get(), end="", file=sys.stdout, flush=True)


class TableSink(TerminalSink):
    def write(self, estimates: Sequence[Estimate]) -> None:
        first = estimates[0]
        table = Table(box=None, pad_edge=False)
        interval = f"{100 * first.confidence:g}% interval"
        for heading in ("stat", "value", interval, "status", "method", "passes"):
            table.add_column(heading, overflow="fold")
        for estimate in estimates:
            cells = *_value_and_interval(estimate), estimate.status, estimate.method
            table.add_row(estimate.stat, *cells, str(estimate.passes))

        parts: list[RenderableType] = [_summary(first), "", table, *_reasons(estimates)]
        for estimate in estimates:
            if estimate.points:
                parts += self._plot(estimate)
        self._show(parts)

    def _plot(self, estimate: Estimate) -> list[str]:
        low, high = axis(estimate)
        third = _PLOT_WIDTH // 3
        return [
            f"\n{estimate.stat} (square-root scale)",
            *bars(estimate, _PLOT_WIDTH, _PLOT_HEIGHT, ascii_only=self._ascii),
            f"{low:<{third}.4g}{(low + high) / 2:^{_PLOT_WIDTH - 2 * third}.4g}{high:>{third}.4g}",
        ]


class LineSink(TerminalSink):
    def __init__(self) -> None:
        super().__init__()
        self._widths: list[int] = []
        self._explained: set[str] = set()

    def write(self, estimates: Sequence[Estimate]) -> None:
        first, lines = estimates[0], []
        place = f"{first.updates:,}" if first.window_end is None else moment(first.window_end)
        cells = [place, *map(self._cell, estimates)]
        if not self._widths:
            headings = ["updates" if first.window_end is None else "until (UTC)"]
            headings += [estimate.stat for estimate in estimates]
            self._widths = [max(len(heading), 15) for heading in headings]
            self._widths[0] = max(self._widths[0], len(place))
            lines.append(self._line(headings))
        lines.append(self._line(cells))
        lines += [reason for reason in _reasons(estimates) if reason not in self._explained]
        self._explained = set(_reasons(estimates))
        self._show(lines)

    def _line(self, cells: Sequence[str]) -> str:
        return "  ".join(map(str.ljust, cells, self._widths)).rstrip()

    def _cell(self, estimate: Estimate) -> str:
        if estimate.value is None:
            return estimate.status
        doubt = "" if estimate.status == "ok" else " ?"
        if estimate.alert is not None:
            return f"{estimate.value:.2f}{' ALERT' if estimate.alert else ''}{doubt}"
        if estimate.points:
            return f"|{bars(estimate, _LINE_PLOT_WIDTH, 1, ascii_only=self._ascii)[0]}|{doubt}"
        value = number(estimate.value, estimate)
        if estimate.low is None or estimate.high is None or estimate.method == "exact":
            return value + doubt
        error = max(estimate.high - estimate.value, estimate.value - estimate.low)
        return f"{value} {'+-' if self._ascii else '±'}{float(f'{error:.2g}'):g}{doubt}"


def _summary(estimate: Estimate) -> str:
    counts = {"rows": estimate.rows, "columns": estimate.cols, "non-zeros": estimate.nnz}
    counts |= {"updates": estimate.updates, "rejected": estimate.rejected or None}
    known = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count is not None)
    return f"{estimate.job}, {estimate.matrix}: {known}"


def _value_and_interval(estimate: Estimate) -> tuple[str, str]:
    if estimate.value is None:
        return "", ""
    if estimate.points:
        return "below", "?" if estimate.w1_bound is None else f"W1 <= {estimate.w1_bound:.2g}"
    interval = f"[{number(estimate.low, estimate)}, {number(estimate.high, estimate)}]"
    return number(estimate.value, estimate), interval


def _reasons(estimates: Sequence[Estimate]) -> list[str]:
    return [f"{e.stat} {e.status}: {e.reason}" for e in estimates if e.reason]
