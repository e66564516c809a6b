# A working ringway config. Start HTTP servers on ports 9001 to 9003, then: ringway run
# Changes to this file apply within two seconds. docs/config.md describes every setting.

listen: 127.0.0.1:8080   # :8080 would mean every interface
admin: 127.0.0.1:9180    # /metrics, /healthz and /readyz; or off

# Requests with the same key go to the same upstream. The first source with a value wins.
# A key is something that the client brings. For a login, Socket.IO or any other session whose
# id the server issues, see docs/recipes.md.
key:
  - header:X-User-Id
  - query:user
  - client_ip

# An upstream's name is its identity on the ring, so with a name it can change address and keep
# its keys. A plain `- 127.0.0.1:9001` works too, and is named by that address.
upstreams:
  - {name: a, address: 127.0.0.1:9001}
  - {name: b, address: 127.0.0.1:9002}
  - {name: c, address: 127.0.0.1:9003, weight: 2}

# The rest are the defaults.

health:
  interval: 2s
  timeout: 1s
  fall: 3                # failures in a row that take an upstream off the ring
  rise: 2                # passes in a row that put it back
  # path: /healthz       # probe with an HTTP GET rather than a TCP connect

timeouts:
  connect: 2s
  response: 60s          # from the end of the upload to the start of the response
  idle: 5m               # silence in the middle of a body
  keepalive: 30s         # an unused connection; keep it below the upstream's own limit

expose_upstream: false   # true adds X-Ringway-Upstream: NAME to responses
