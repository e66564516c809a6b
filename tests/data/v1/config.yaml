# Every setting of version 1 of the config. Later releases must load this file as it stands.
x-member: &member {weight: 2}
listen:
  - 127.0.0.1:0
  - {address: "127.0.0.1:0", tls: [{cert: own.pem, key: own.key}]}
admin: 127.0.0.1:0
workers: 2
shutdown_timeout: 20s
shutdown_delay: 0s
trusted_proxies: [10.0.0.0/8, "::1"]
preserve_header_case: true
resolver: [127.0.0.1:1]
access_log: access.log
client:
  header_timeout: 20s
  idle_timeout: 1m30s
  max_header_bytes: 32k
  max_body_bytes: 1.5MiB
  min_body_rate: off
  body_grace: 10s
  max_connections: auto

key:
  - header:X-Key
  - {cookie: id}
  - query:id
  - path_segment:2
  - "path_regex:^/u/([0-9]+)"
  - "template:{host}{header:X-Tenant}"
  - path
  - uri
  - host
  - client_ip
ring: {scheme: ringway, vnodes: 128, probes: 16}
health: off
timeouts: {connect: 1s, response: 30s, idle: 2m, tunnel: off}
expose_upstream: yes
protocol: http1
host: preserve
via: true
retries: 1
eject: {after: 3, for: 5s}
upstreams:
  - 127.0.0.1:1
  - {<<: *member, name: b, address: "http://127.0.0.1:2/"}
  - {name: c, address: "[::1]:3", weight: 0.5}
  - {name: d, address: 127.0.0.1:4, drain: true}

pools:
  nginx: {ring: {scheme: nginx}, upstreams: &three [127.0.0.1:1, 127.0.0.1:2, 127.0.0.1:3]}
  haproxy:
    ring: {scheme: haproxy}
    upstreams: [{address: 127.0.0.1:1, id: 7}, {address: 127.0.0.1:2, id: 2, weight: 3}]
  envoy: {ring: {scheme: envoy, min_size: 64, max_size: 4096}, upstreams: *three}
  caddy: {ring: {scheme: caddy}, upstreams: *three}
  ketama: {ring: {scheme: ketama}, upstreams: *three}
  secure:
    upstreams: [https://127.0.0.1:1]
    protocol: http2
    host: app.test
    tls: {ca: ca.pem, server_name: app.test, cert: own.pem, key: own.key, verify: true}
    health: {interval: 1s, timeout: 500ms, fall: 2, rise: 1, path: /healthz, status: [2xx, 300-304, 404], host: probe.test}
    slow_start: 30s
    sticky_cookie: {name: pin, ttl: 2h, secret_file: secret, secure: auto, same_site: strict}
  stateful:
    upstreams: *three
    bounded_load: {factor: 1.5, floor: 8}
    replicate: {copies: 3, min_copies: 2, methods: [PUT, DELETE, PATCH], max_body_bytes: 8MiB}
    relay: {status: [404, 410], hops: 3}
  discovered:
    host: upstream
    upstreams: [{dns: "cache.test:80"}, {srv: _http._tcp.cache.test, weight: 2}]

routes:
  - {prefix: /nginx, pool: nginx}
  - {prefix: /haproxy, pool: haproxy}
  - {prefix: /envoy, pool: envoy}
  - {prefix: /caddy, pool: caddy}
  - {prefix: /ketama, pool: ketama}
  - {host: "*.secure.test", pool: secure}
  - {host: data.test, prefix: /objects, pool: stateful}
  - {prefix: /discovered, pool: discovered}
