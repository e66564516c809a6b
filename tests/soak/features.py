"""The checks whose clients and whose trouble must know of each other."""

from .access_log import AccessLogs
from .cluster import Cluster
from .rooms import Rooms
from .sessions import Sessions
from .storage import Storage
from .tally import Tally


class Features:
    def __init__(self, cluster: Cluster, tally: Tally) -> None:
        self.logs = AccessLogs(cluster.replicas, tally)
        self.sessions = Sessions(cluster, tally)
        self.rooms = Rooms(cluster, tally)
        self.storage = Storage(cluster, tally)
