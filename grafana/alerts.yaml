groups:
  - name: ringway
    rules:
      # One that is draining or has no weight was taken out on purpose.
      - alert: RingwayUpstreamDown
        expr: |
          count by (job, pool, upstream) (
            ringway_upstream_healthy == 0
            and ringway_upstream_weight > 0
            and ringway_upstream_draining == 0
          )
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.upstream }} in pool {{ $labels.pool }} is down on {{ $value }} replica(s)"

      # From ringway_ring_info, since a pool with no upstreams has no shares to add up.
      - alert: RingwayPoolEmpty
        expr: |
          count by (job, pool) (
            ringway_ring_info unless ignoring (fingerprint, upstream) ringway_upstream_ring_share > 0
          )
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "Pool {{ $labels.pool }} has no upstream on the ring on {{ $value }} replica(s)"

      - alert: RingwayReloadFailed
        expr: ringway_config_last_reload_successful == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} rejected its config file, and would not start with it"

      - alert: RingwayCertificateExpiring
        expr: min by (job, file, subject) (ringway_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            The certificate {{ $labels.subject }} in {{ $labels.file }}
            {{ if lt $value 0.0 }}has expired{{ else }}expires in {{ $value | humanizeDuration }}{{ end }}

      # Replicas see a change at different moments, so a short disagreement is normal.
      - alert: RingwayReplicasDisagree
        expr: count by (job, pool) (count by (job, pool, fingerprint) (ringway_ring_info)) > 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Replicas have {{ $value }} different rings for pool {{ $labels.pool }}"

      # Only upstreams on the ring, so that clients pinned to a draining one skew nothing.
      - record: instance_upstream:ringway_ring_requests:rate5m
        expr: |
          sum by (job, instance, pool, upstream) (rate(ringway_requests_total[5m]))
          and on (job, instance, pool, upstream) ringway_upstream_ring_share > 0

      - record: upstream:ringway_ring_requests:rate5m
        expr: sum by (job, pool, upstream) (instance_upstream:ringway_ring_requests:rate5m)

      # Each replica's traffic is divided by its own ring, so this holds when they disagree.
      - record: upstream:ringway_expected_requests:rate5m
        expr: |
          sum by (job, pool, upstream) (
            (ringway_upstream_ring_share > 0)
            * on (job, instance, pool) group_left ()
            sum by (job, instance, pool) (instance_upstream:ringway_ring_requests:rate5m)
          )

      # The second test keeps chance out of it when traffic is light. The wait outlasts the
      # five minutes for which a rate remembers an earlier ring.
      - alert: RingwayTrafficFarFromShare
        expr: |
          (
            upstream:ringway_ring_requests:rate5m / upstream:ringway_expected_requests:rate5m > 1.5
            or
            upstream:ringway_ring_requests:rate5m / upstream:ringway_expected_requests:rate5m < 0.5
          )
          and
          abs(upstream:ringway_ring_requests:rate5m - upstream:ringway_expected_requests:rate5m) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.upstream }} in pool {{ $labels.pool }} gets {{ $value | printf "%.1f" }} times
            the traffic that its ring share predicts

      - alert: RingwayErrors
        expr: |
          sum by (job, pool) (rate(ringway_requests_total{code=~"5.."}[5m]))
          / sum by (job, pool) (rate(ringway_requests_total[5m])) > 0.05
          and
          sum by (job, pool) (rate(ringway_requests_total{code=~"5.."}[5m])) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of the responses in pool {{ $labels.pool }} are 5xx"

      - alert: RingwayStaleCopies
        expr: max by (job, pool, upstream) (ringway_upstream_stale_keys) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.upstream }} in pool {{ $labels.pool }} has {{ $value }} stale keys to rewrite"

      - alert: RingwayUpstreamStale
        expr: max by (job, pool, upstream) (ringway_upstream_stale) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.upstream }} in pool {{ $labels.pool }} is unused until it is emptied and cleared"
