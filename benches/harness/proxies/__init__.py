"""The contestants, one file each.

Every proxy hashes consistently on the key, keeps its upstream connections, and sets
X-Forwarded-For, -Proto and -Host. ringway runs with its defaults, so it also keeps metrics and
probes its upstreams. The peers are spared that work, which favours them.
"""

from enum import StrEnum


class ProxyName(StrEnum):
    RINGWAY = "ringway"
    NGINX = "nginx"
    HAPROXY = "haproxy"
    NEWER_HAPROXY = "haproxy-2.8"
    ENVOY = "envoy"
    CADDY = "caddy"
