"""Three replicas, their upstreams, and which of those the config lists."""

import contextlib
import secrets
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from history.stores import Kind, Store
from tools.certificates import Authority
from tools.ports import LOOPBACK
from tools.wait import wait_for

from . import discovered
from .discovered import Gateway, NameServer
from .fleet import Replica, Upstream
from .message import Pool, Transport
from .settings import Entry, Layout, Members, Settings

_TRANSPORTS = {
    Pool.DEFAULT: (Transport.TCP, Transport.TCP, Transport.TLS, Transport.UNIX),
    Pool.BULK: (Transport.TCP, Transport.TCP, Transport.UNIX),
}
_PLAIN_HOSTS = discovered.HOSTS[:3]
# Long enough for a replica to stop and start.
_RELOAD_SECONDS = 45


class Cluster:
    def __init__(self, binary: Path, folder: Path) -> None:
        authority = Authority(folder)
        certificate = authority.issue(discovered.NAME, LOOPBACK)
        self.authority = authority.cert
        self.ledger = folder / "posts"
        self.pools = {
            pool: [
                Upstream(f"{pool}-{n}", folder, self.ledger, certificate, [transport])
                for n, transport in enumerate(transports)
            ]
            for pool, transports in _TRANSPORTS.items()
        }
        # It is never stopped, and its addresses stand for every origin that must stay up.
        self._lasting = Upstream("lasting", folder, self.ledger, certificate, [Transport.TCP] * 4)
        self.spare_address, *self._lasting_addresses = self._lasting.addresses
        self._stores = [Store(f"store-{n}", Kind.PYTHON, folder) for n in range(3)]
        self.spare_store = Store("spare-store", Kind.PYTHON, folder)
        self._gateway = Gateway(folder, certificate, self.spare_address.removeprefix(Transport.TCP))
        self._name_server = NameServer(folder)
        self._upstreams = [*self.pools[Pool.DEFAULT], *self.pools[Pool.BULK]]
        self._upstreams += [self._lasting, self._gateway]
        self.replicas = [Replica(f"replica-{n}", folder, binary, certificate) for n in range(3)]
        # A restart would hide a leak, so this one stays up throughout.
        self.steady = self.replicas[0]
        secret = folder / "secret"
        secret.write_text(secrets.token_hex(32))
        name = f"{discovered.NAME}:{self._gateway.port}"
        self._settings = Settings(self.authority, secret, self._name_server.address, name)
        self.layout = {pool: self.plain(pool) for pool in Pool}
        # Whoever holds this has the config files to itself.
        self.editing = threading.RLock()
        # No replica may start while a change of stores is settling.
        self.restarting = threading.Lock()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.restore()
        with contextlib.ExitStack() as cleanup:
            for store in (*self._stores, self.spare_store):
                cleanup.callback(store.kill)
                store.mend()
            for member in (self._name_server, *self._upstreams, *self.replicas):
                cleanup.callback(member.kill)
                member.start()
            yield

    def kill_upstreams(self) -> None:
        for upstream in (*self._upstreams, *self._stores, self.spare_store):
            upstream.kill()

    def plain(self, pool: Pool) -> dict[str, Entry]:
        """The pool's members when nothing is being done to it."""
        match pool:
            case Pool.DEFAULT | Pool.BULK:
                return {it.name: Entry(it.addresses[0]) for it in self.pools[pool]}
            case Pool.DISCOVERED:
                return self._discovered(_PLAIN_HOSTS)
            case Pool.SESSIONS | Pool.ROOMS:
                return {f"{pool}-{n}": Entry(it) for n, it in enumerate(self._lasting_addresses)}
            case Pool.FRAGILE:
                return {f"{pool}-0": Entry(self.spare_address)}
            case Pool.STORES:
                return {it.name: Entry(it.address) for it in self._stores}

    def restore(self) -> None:
        self.publish(_PLAIN_HOSTS)
        self.configure({pool: self.plain(pool) for pool in Pool})

    def publish(self, hosts: Sequence[str]) -> None:
        self.layout[Pool.DISCOVERED] = self._discovered(hosts)
        self._name_server.publish(hosts)

    def configure(self, changes: Layout) -> None:
        """Writes the files, and leaves the replicas to notice."""
        with self.editing:
            self.layout.update(changes)
            settings = self._settings.render(self.layout)
            for replica in self.replicas:
                replica.configure(settings)

    def apply(self, pool: Pool, members: Members) -> None:
        """Returns once the change is in force on every replica."""

        def reload(replica: Replica) -> None:
            wait_for(replica.reload, f"{replica.name} to reload", _RELOAD_SECONDS)

        self.configure({pool: dict(members)})
        with ThreadPoolExecutor(len(self.replicas)) as threads:
            list(threads.map(reload, self.replicas))

    def has_loaded(self, replica: Replica, pools: Sequence[Pool] = tuple(Pool)) -> bool:
        status = replica.status()
        seen = {
            (pool["name"], it["name"], it["weight"])
            for pool in status["pools"]
            for it in pool["upstreams"]
            if pool["name"] in pools
        }
        wanted = {
            (pool, name, it.weight) for pool in pools for name, it in self.layout[pool].items()
        }
        return seen == wanted and not status["config_error"]

    def _discovered(self, hosts: Sequence[str]) -> dict[str, Entry]:
        addresses = (f"{host}:{self._gateway.port}" for host in hosts)
        return {address: Entry(address) for address in addresses}
