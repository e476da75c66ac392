"""What a job takes from this package."""

from streamspec._cluster.coordinator import ClusterCoordinator
from streamspec._cluster.feed import Feed
from streamspec._cluster.log import ClusterLog
from streamspec._engine.actors import Shutdown
from streamspec._engine.epochs import Progress
from streamspec._engine.placement import Placement
from streamspec._setting import Setting
from streamspec._spool.cut import Cut
from streamspec._spool.scratch import Files
from streamspec._views.log import Log
from streamspec.contracts import Source


class OnCluster(Placement):
    coordinator = ClusterCoordinator

    def open(self, location: object, cut: Cut | None, shutdown: Shutdown) -> Source:
        return Feed(location, self.options, cut, shutdown)

    def log(self, source: Source, setting: Setting, files: Files, report: Progress) -> Log:
        assert isinstance(source, Feed)
        return ClusterLog(source, setting, self.options)
