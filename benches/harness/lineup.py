"""Getting the proxies' programs, and deciding who runs and who is compared with whom."""

import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from tools import debian, peers
from tools.ringway import release_binary

from .proxies import ProxyName
from .proxies.base import Proxy
from .proxies.caddy import Caddy
from .proxies.envoy import Envoy
from .proxies.haproxy import Haproxy
from .proxies.nginx import Nginx
from .proxies.ringway import Ringway
from .workloads import Workload

_BASELINE = "baseline"
RIVALS = (ProxyName.NGINX, ProxyName.HAPROXY, ProxyName.NEWER_HAPROXY)


@dataclass(frozen=True)
class Comparison:
    """`subject` against whichever of `rivals` does best."""

    subject: str
    rivals: tuple[str, ...]


def obtain(names: list[ProxyName], baseline: Path | None, folder: Path) -> list[Proxy]:
    proxies = [_obtain(name, folder) for name in names]
    if baseline:
        proxies.append(_ringway(_BASELINE, baseline, folder))
    return proxies


def contestants(workload: Workload, proxies: list[Proxy]) -> list[Proxy]:
    if workload.access_log or workload.routes:
        if unable := [each.label for each in proxies if isinstance(each, (Envoy, Caddy))]:
            print(f"leaving {' and '.join(unable)} out of {workload.name}", file=sys.stderr)
        return [each for each in proxies if each.label not in unable]
    if not workload.compares_workers:
        return proxies
    ours = [proxy for proxy in proxies if isinstance(proxy, Ringway)]
    return [*ours, *(replace(each, label=_doubled(each.label), workers=2) for each in ours)]


def comparisons() -> list[Comparison]:
    """Those whose contestants did not run are left out of the report."""
    return [
        Comparison(ProxyName.RINGWAY, RIVALS),
        Comparison(ProxyName.RINGWAY, (_BASELINE,)),
        Comparison(_doubled(ProxyName.RINGWAY), (ProxyName.RINGWAY,)),
        Comparison(_doubled(ProxyName.RINGWAY), (_doubled(_BASELINE),)),
    ]


def _doubled(label: str) -> str:
    return f"{label}, 2 workers"


def _obtain(name: ProxyName, folder: Path) -> Proxy:
    match name:
        case ProxyName.RINGWAY:
            return _ringway(name, release_binary(), folder)
        case ProxyName.NGINX:
            return Nginx(name, debian.program("nginx"))
        case ProxyName.HAPROXY:
            return Haproxy(name, debian.program("haproxy"))
        case ProxyName.NEWER_HAPROXY:
            return Haproxy(name, peers.newer_haproxy())
        case ProxyName.ENVOY:
            return Envoy(name, peers.envoy())
        case ProxyName.CADDY:
            return Caddy(name, peers.caddy())


def _ringway(label: str, binary: Path, folder: Path) -> Ringway:
    # A copy, so that a rebuild cannot change the binary between rounds.
    return Ringway(label, Path(shutil.copy(binary, folder / label)))
