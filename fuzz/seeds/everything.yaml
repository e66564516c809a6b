x-base: &base {weight: 2}
listen: [8080, {address: ":8443", tls: off, proxy_protocol: true}, {address: "unix:a", mode: "0660"}]
admin: off
workers: 2
shutdown_delay: 1m30s
trusted_proxies: [10.0.0.0/8]
resolver: [127.0.0.1:53]
access_log: stdout
client: {max_header_bytes: 64k, max_body_bytes: 1.5MiB, max_connections: auto}
key: [{header: X}, "template:{host}{uri}", "path_regex:^/(.)"]
upstreams: [{<<: *base, address: "http://a:80/"}, {dns: "b:1"}, {srv: _c._tcp.d, drain: yes}]
pools:
  e: {ring: {scheme: envoy, min_size: 8}, upstreams: ["[::1]:2"], sticky_cookie: {ttl: 1h, same_site: none}}
  h: {ring: {scheme: haproxy}, upstreams: [{address: "a:1", id: 7}], health: {path: /, status: [2xx, 300-304]}}
  k: {ring: {scheme: ketama}, upstreams: [a:1, b:1], replicate: {methods: [put]}, relay: on, bounded_load: on}
  s: {key: [json:/a~1b/0, chat, none], upstreams: [a:1], session: {issued: json:id, returned: [path, query:s]}, hold_keys: {max: 9}, close_moved: on}
  i: {ring: {scheme: nginx_ip_hash}, upstreams: ["unix:/b", {address: "a:1", backup: true, max_in_flight: 9, queue: {size: 1}}], retry_on: [503]}
headers: {request: {set: {A: "{client_ip}"}, remove: B}, response: {add: {C: ["{{d}}", 1]}}}
routes:
  - {host: "*.e.test", prefix: /a/../b, strip_prefix: true, pool: e}
  - {port: 8080, method: [GET], header: {A: "*"}, redirect: {to: "https://{hostname}{uri}", status: 301}}
  - {path: /c, respond: {status: 403, body: "{request_id}"}, headers: off}
