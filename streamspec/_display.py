"""Records as HTML, for a notebook. It needs no script and no library, and all text is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

Record = Mapping[str, Any]
_MOST_RECORDS, _MOST_LISTED = 60, 10
_BARS, _WIDTH, _HEIGHT = 60, 360, 80
_LEFT = ' style="text-align:left"'


def html_of(estimates: Sequence[Any]) -> str:
    """A row for each record. A column that would be the same in all is left to the caption."""
    records: list[Record] = [each.to_dict() for each in estimates[:_MOST_RECORDS]]
    if not records:
        return "<p>No estimates</p>"
    places = ("job", "group", "matrix", "epoch")
    varying = [name for name in places if len({record[name] for record in records}) > 1]
    same = [name for name in places[:3] if name not in varying and records[0][name] is not None]
    caption = ", ".join(str(records[0][name]) for name in same)
    if len(estimates) > len(records):
        caption += f" (the first {len(records)} of {len(estimates):,} records)"
    header = [*varying, "stat", "value", "interval", "status", "method", "passes"]
    rows = [_row("th", header)]
    for record in records:
        cells = [str(record[name]) for name in (*varying, "stat")]
        cells += [_number(record["value"]), _interval(record)]
        cells += [record["status"] + ", ALERT" * bool(record["alert"])]
        rows.append(_row("td", [*cells, record["method"], str(record["passes"])]))
        if details := "<br>".join(_details(record)):
            rows.append(f'<tr><td></td><td colspan="{len(header) - 1}"{_LEFT}>{details}</td></tr>')
    return f"<table><caption{_LEFT}>{escape(caption)}</caption>{''.join(rows)}</table>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}{_LEFT}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _number(number: float | None) -> str:
    return "" if number is None else f"{number:.6g}"


def _interval(record: Record) -> str:
    low, high, level = record["low"], record["high"], f"{100 * record['confidence']:g}%"
    if record["w1_bound"] is not None:
        return f"Wasserstein error ≤ {record['w1_bound']:.2g} ({level})"
    if low is None and high is None:
        return ""
    return f"[{_number(low) or '−∞'}, {_number(high) or '∞'}] ({level})"


def _details(record: Record) -> Iterable[str]:
    yield from (escape(record[name]) for name in ("reason", "cause") if record[name])
    if record["points"] and record["masses"]:
        yield _histogram(record["points"], record["masses"])
    elif record["points"]:
        yield _listed(list(map(_number, record["points"])))
    if record["nodes"]:
        yield "nodes: " + _listed([str(node["id"]) for node in record["nodes"]])


def _listed(texts: Sequence[str]) -> str:
    return escape(", ".join(texts[:_MOST_LISTED])) + ", …" * (len(texts) > _MOST_LISTED)


def _histogram(points: Sequence[float], masses: Sequence[float]) -> str:
    """Heights are square roots, so that a spike does not flatten the rest."""
    low, high, bars = min(points), max(points), [0.0] * _BARS
    for point, mass in zip(points, masses, strict=True):
        place = (point - low) / (high - low) if high > low else 0.5
        bars[min(int(place * _BARS), _BARS - 1)] += max(mass, 0)
    step, top = _WIDTH // _BARS, max(bars) or 1
    heights = (_HEIGHT * (mass / top) ** 0.5 for mass in bars)
    shapes = [
        f'<rect x="{at * step}" y="{_HEIGHT - height:.1f}" width="{step - 1}" '
        f'height="{height:.1f}" fill="#3b82c4"/>'
        for at, height in enumerate(heights)
    ]
    labels = (0, "start", f"{low:.4g}"), (_WIDTH // 2, "middle", "density, square-root scale")
    shapes += [
        f'<text x="{x}" y="{_HEIGHT + 14}" text-anchor="{anchor}">{text}</text>'
        for x, anchor, text in (*labels, (_WIDTH, "end", f"{high:.4g}"))
    ]
    size = f'width="{_WIDTH}" height="{_HEIGHT + 18}"'
    return f'<svg {size} role="img" font-size="11" fill="currentColor">{"".join(shapes)}</svg>'
