apiVersion: v1
kind: ConfigMap
metadata:
  name: ringway
data:
  config.yaml: |
    listen: ":8080"
    # The kubelet and Prometheus connect to the pod's address.
    admin: ":9180"
    # `auto` would be every CPU of the node, as the pod has no CPU limit.
    workers: 2
    # Time for the Service to stop sending new connections here.
    shutdown_delay: 10s
    shutdown_timeout: 30s
    key: [header:X-User-Id, cookie:session]
    # Add a `secret_file` from a Secret, so that clients cannot forge pins.
    sticky_cookie: {ttl: 2m}
    upstreams:
      # Each is named after its pod, and so keeps its keys when the pod gets a new address.
      # `default` is the namespace.
      - srv: _http._tcp.backend.default.svc.cluster.local
        # A terminating pod leaves DNS at once. Its pinned clients stay with it for this long.
        drain_for: 2m
