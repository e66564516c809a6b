"""The contestants, one file each.

Every peer hashes consistently on the key, keeps its upstream connections and logs no requests.
ringway runs with its defaults, so it also sets X-Forwarded-For, -Proto and -Host, keeps metrics
and probes its upstreams. The peers are spared that work, which favours them. (Caddy sets those
headers too: removing them again would cost it more.)
"""

from enum import StrEnum


class ProxyName(StrEnum):
    RINGWAY = "ringway"
    NGINX = "nginx"
    HAPROXY = "haproxy"
    ENVOY = "envoy"
    CADDY = "caddy"
