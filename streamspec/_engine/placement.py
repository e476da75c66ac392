"""The parts of a job that differ between one machine and a cluster."""

from streamspec._engine.actors import Shutdown
from streamspec._engine.coordinator import Coordinator
from streamspec._engine.epochs import Progress
from streamspec._engine.recompute import Excerpt
from streamspec._options import Options
from streamspec._plugins import open_source
from streamspec._setting import Setting
from streamspec._spool.cut import Cut
from streamspec._spool.scratch import Files
from streamspec._views.log import Log
from streamspec.contracts import Source


class Placement:
    """On this machine."""

    coordinator = Coordinator

    def __init__(self, options: Options) -> None:
        self.options = options

    def open(self, location: object, cut: Cut | None, shutdown: Shutdown) -> Source:
        """With a `cut`, only that part of the source."""
        source = open_source(location, self.options)
        return Excerpt(source, cut) if cut else source

    def log(self, source: Source, setting: Setting, files: Files, report: Progress) -> Log:
        return Log(source, setting, self.options, files, report)
