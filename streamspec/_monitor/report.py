"""The page as one file, with its data and its scripts inside."""

import json
import os
from pathlib import Path

from streamspec._errors import InputError
from streamspec._monitor import views
from streamspec._monitor.assets import SCRIPTS, asset, page
from streamspec._monitor.board import Board
from streamspec.contracts import Subscriber

_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def read_all(subscriber: Subscriber) -> Board:
    board = Board()
    while records := subscriber.poll():
        for record in records:
            board.add(record, 0)
    return board


def write_report(board: Board, location: str, path: Path) -> None:
    state = views.overview(board, 0) | {"source": views.shown(location)}
    state["histories"] = [views.history(job) for _, job in sorted(board.jobs.items())]
    # Without "<", no text from the feed can close the element that holds it.
    data = json.dumps(state, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    scripts = "".join(f"<script>{asset(name)}</script>" for name in SCRIPTS)
    html = page(
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<script id="saved" type="application/json">{data}</script>{scripts}',
    )
    try:
        path.write_text(html, "utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def default_path(location: str) -> Path:
    """Beside a file, or here under a topic's name."""
    if "://" in location:
        return Path(f"{views.shown(location).rpartition('/')[2]}.html")
    return Path(location).with_suffix(".html")


def check_target(path: Path, sources: list[str]) -> None:
    """Before any long work, and so that no input is overwritten."""
    if any(os.path.realpath(source) == os.path.realpath(path) for source in sources):
        raise InputError(f"{path} is also the input. Choose another path.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}. Give the name of a file in a folder that exists.")
