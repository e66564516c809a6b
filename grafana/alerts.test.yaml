# Run with `promtool test rules grafana/alerts.test.yaml`.
rule_files: [alerts.yaml]
evaluation_interval: 30s

tests:
  - name: an upstream that stays down is one alert for all replicas
    interval: 1m
    input_series:
      - series: ringway_upstream_healthy{job="j", instance="r1", pool="p", upstream="a"}
        values: 1 0x4 1x4
      - series: ringway_upstream_weight{job="j", instance="r1", pool="p", upstream="a"}
        values: 1x10
      - series: ringway_upstream_draining{job="j", instance="r1", pool="p", upstream="a"}
        values: 0x10
      - series: ringway_upstream_healthy{job="j", instance="r2", pool="p", upstream="a"}
        values: 1 0x4 1x4
      - series: ringway_upstream_weight{job="j", instance="r2", pool="p", upstream="a"}
        values: 1x10
      - series: ringway_upstream_draining{job="j", instance="r2", pool="p", upstream="a"}
        values: 0x10
    alert_rule_test:
      - {alertname: RingwayUpstreamDown, eval_time: 2m, exp_alerts: []}
      - alertname: RingwayUpstreamDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: j, pool: p, upstream: a, severity: warning}
            exp_annotations:
              summary: a in pool p is down on 2 replica(s)
      - {alertname: RingwayUpstreamDown, eval_time: 7m, exp_alerts: []}

  - name: a draining or weightless upstream may be down
    interval: 1m
    input_series:
      - series: ringway_upstream_healthy{job="j", instance="r1", pool="p", upstream="draining"}
        values: 0x10
      - series: ringway_upstream_weight{job="j", instance="r1", pool="p", upstream="draining"}
        values: 1x10
      - series: ringway_upstream_draining{job="j", instance="r1", pool="p", upstream="draining"}
        values: 1x10
      - series: ringway_upstream_healthy{job="j", instance="r1", pool="p", upstream="weightless"}
        values: 0x10
      - series: ringway_upstream_weight{job="j", instance="r1", pool="p", upstream="weightless"}
        values: 0x10
      - series: ringway_upstream_draining{job="j", instance="r1", pool="p", upstream="weightless"}
        values: 0x10
    alert_rule_test:
      - {alertname: RingwayUpstreamDown, eval_time: 10m, exp_alerts: []}

  - name: a pool is empty once its last upstream leaves, even on one replica
    interval: 1m
    input_series:
      - series: ringway_ring_info{job="j", instance="r1", pool="p", fingerprint="x"}
        values: 1x10
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="a"}
        values: 0.5 0x9
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="b"}
        values: 0.5 1 1 1 0x6
      - series: ringway_ring_info{job="j", instance="r2", pool="p", fingerprint="y"}
        values: 1x10
      - series: ringway_upstream_ring_share{job="j", instance="r2", pool="p", upstream="a"}
        values: 1x10
    alert_rule_test:
      - {alertname: RingwayPoolEmpty, eval_time: 3m, exp_alerts: []}
      - alertname: RingwayPoolEmpty
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: j, pool: p, severity: critical}
            exp_annotations:
              summary: Pool p has no upstream on the ring on 1 replica(s)

  - name: a pool with no upstreams at all is empty
    interval: 1m
    input_series:
      - series: ringway_ring_info{job="j", instance="r1", pool="p", fingerprint="x"}
        values: 1x10
      - series: ringway_ring_info{job="j", instance="r1", pool="other", fingerprint="y"}
        values: 1x10
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="other", upstream="a"}
        values: 1x10
    alert_rule_test:
      - alertname: RingwayPoolEmpty
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: j, pool: p, severity: critical}
            exp_annotations:
              summary: Pool p has no upstream on the ring on 1 replica(s)

  - name: a config file that stays rejected
    interval: 1m
    input_series:
      - series: ringway_config_last_reload_successful{job="j", instance="r1"}
        values: 1 0x4 1x4
      - series: ringway_config_last_reload_successful{job="j", instance="r2"}
        values: 1x10
    alert_rule_test:
      - {alertname: RingwayReloadFailed, eval_time: 2m, exp_alerts: []}
      - alertname: RingwayReloadFailed
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: j, instance: r1, severity: warning}
            exp_annotations:
              summary: r1 rejected its config file, and would not start with it
      - {alertname: RingwayReloadFailed, eval_time: 7m, exp_alerts: []}

  - name: replicas that disagree for longer than a rollout
    interval: 1m
    input_series:
      - series: ringway_ring_info{job="j", instance="r1", pool="p", fingerprint="new"}
        values: 1x10
      - series: ringway_ring_info{job="j", instance="r2", pool="p", fingerprint="new"}
        values: 1x10
      - series: ringway_ring_info{job="j", instance="r3", pool="p", fingerprint="old"}
        values: 1x7 stale
      - series: ringway_ring_info{job="j", instance="r3", pool="p", fingerprint="new"}
        values: _x8 1x2
    alert_rule_test:
      - {alertname: RingwayReplicasDisagree, eval_time: 4m, exp_alerts: []}
      - alertname: RingwayReplicasDisagree
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: j, pool: p, severity: warning}
            exp_annotations:
              summary: Replicas have 2 different rings for pool p
      - {alertname: RingwayReplicasDisagree, eval_time: 9m, exp_alerts: []}

  - name: other pools and other jobs may have other rings
    interval: 1m
    input_series:
      - series: ringway_ring_info{job="j", instance="r1", pool="p", fingerprint="x"}
        values: 1x10
      - series: ringway_ring_info{job="j", instance="r1", pool="other", fingerprint="y"}
        values: 1x10
      - series: ringway_ring_info{job="other", instance="r2", pool="p", fingerprint="z"}
        values: 1x10
    alert_rule_test:
      - {alertname: RingwayReplicasDisagree, eval_time: 10m, exp_alerts: []}

  - name: a hot key, seen through two replicas
    interval: 1m
    input_series:
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="a"}
        values: 0.5x30
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="b"}
        values: 0.5x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="200"}
        values: 0+900x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="b", code="200"}
        values: 0+100x30
      - series: ringway_upstream_ring_share{job="j", instance="r2", pool="p", upstream="a"}
        values: 0.5x30
      - series: ringway_upstream_ring_share{job="j", instance="r2", pool="p", upstream="b"}
        values: 0.5x30
      - series: ringway_requests_total{job="j", instance="r2", pool="p", upstream="a", code="200"}
        values: 0+900x30
      - series: ringway_requests_total{job="j", instance="r2", pool="p", upstream="b", code="200"}
        values: 0+100x30
    alert_rule_test:
      - {alertname: RingwayTrafficFarFromShare, eval_time: 10m, exp_alerts: []}
      - alertname: RingwayTrafficFarFromShare
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, pool: p, upstream: a, severity: warning}
            exp_annotations:
              summary: a in pool p gets 1.8 times the traffic that its ring share predicts
          - exp_labels: {job: j, pool: p, upstream: b, severity: warning}
            exp_annotations:
              summary: b in pool p gets 0.2 times the traffic that its ring share predicts

  - name: each replica follows its own ring, under unequal load
    interval: 1m
    input_series:
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="a"}
        values: 0.9x30
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="b"}
        values: 0.1x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="200"}
        values: 0+9000x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="b", code="200"}
        values: 0+1000x30
      - series: ringway_upstream_ring_share{job="j", instance="r2", pool="p", upstream="a"}
        values: 0.1x30
      - series: ringway_upstream_ring_share{job="j", instance="r2", pool="p", upstream="b"}
        values: 0.9x30
      - series: ringway_requests_total{job="j", instance="r2", pool="p", upstream="a", code="200"}
        values: 0+10x30
      - series: ringway_requests_total{job="j", instance="r2", pool="p", upstream="b", code="200"}
        values: 0+90x30
    alert_rule_test:
      - {alertname: RingwayTrafficFarFromShare, eval_time: 30m, exp_alerts: []}

  - name: pinned clients and requests that reached no upstream skew nothing
    interval: 1m
    input_series:
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="a"}
        values: 1x30
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="draining"}
        values: 0x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="200"}
        values: 0+600x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="draining", code="200"}
        values: 0+6000x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="", code="503"}
        values: 0+6000x30
    alert_rule_test:
      - {alertname: RingwayTrafficFarFromShare, eval_time: 30m, exp_alerts: []}

  - name: light traffic may be uneven
    interval: 1m
    input_series:
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="a"}
        values: 0.5x30
      - series: ringway_upstream_ring_share{job="j", instance="r1", pool="p", upstream="b"}
        values: 0.5x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="200"}
        values: 0+9x30
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="b", code="200"}
        values: 0+1x30
    alert_rule_test:
      - {alertname: RingwayTrafficFarFromShare, eval_time: 30m, exp_alerts: []}

  - name: errors, an upstream's and ringway's own
    interval: 1m
    input_series:
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="200"}
        values: 0+900x20
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="500"}
        values: 0+50x20
      - series: ringway_requests_total{job="j", instance="r2", pool="p", upstream="", code="503"}
        values: 0+50x20
    alert_rule_test:
      - {alertname: RingwayErrors, eval_time: 4m, exp_alerts: []}
      - alertname: RingwayErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: j, pool: p, severity: critical}
            exp_annotations:
              summary: 10% of the responses in pool p are 5xx

  - name: a few errors, clients' errors, a short burst and a nearly idle pool
    interval: 1m
    input_series:
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="200"}
        values: 0+900x20
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="502"}
        values: 0+10x20
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="a", code="404"}
        values: 0+500x20
      - series: ringway_requests_total{job="j", instance="r1", pool="p", upstream="", code="503"}
        values: 0x7 5000x12
      - series: ringway_requests_total{job="j", instance="r1", pool="idle", upstream="a", code="500"}
        values: 0+1x20
    alert_rule_test:
      - {alertname: RingwayErrors, eval_time: 11m, exp_alerts: []}
      - {alertname: RingwayErrors, eval_time: 13m, exp_alerts: []}
      - {alertname: RingwayErrors, eval_time: 20m, exp_alerts: []}

  - name: a certificate is reported from two weeks before it expires
    interval: 1m
    input_series:
      - series: ringway_certificate_expiry_timestamp_seconds{job="j", instance="r1", file="a.pem", subject="a", serial="01"}
        values: 1211400x60
      - series: ringway_certificate_expiry_timestamp_seconds{job="j", instance="r1", file="b.pem", subject="b", serial="02"}
        values: _x30 600x30
    alert_rule_test:
      - {alertname: RingwayCertificateExpiring, eval_time: 29m, exp_alerts: []}
      - alertname: RingwayCertificateExpiring
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: j, file: a.pem, subject: a, severity: warning}
            exp_annotations:
              summary: The certificate a in a.pem expires in 13d 23h 40m 0s
          - exp_labels: {job: j, file: b.pem, subject: b, severity: warning}
            exp_annotations:
              summary: The certificate b in b.pem has expired

  - name: stale keys that later writes mend, and those that stay
    interval: 1m
    input_series:
      - series: ringway_upstream_stale_keys{job="j", instance="r1", pool="p", upstream="a"}
        values: 7x30
      - series: ringway_upstream_stale_keys{job="j", instance="r1", pool="p", upstream="b"}
        values: 9x9 0x20
    alert_rule_test:
      - {alertname: RingwayStaleCopies, eval_time: 14m, exp_alerts: []}
      - alertname: RingwayStaleCopies
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, pool: p, upstream: a, severity: warning}
            exp_annotations:
              summary: a in pool p has 7 stale keys to rewrite

  - name: an upstream that is stale as a whole, until it is cleared
    interval: 1m
    input_series:
      - series: ringway_upstream_stale{job="j", instance="r1", pool="p", upstream="a"}
        values: 0x4 1x9 0x9
    alert_rule_test:
      - {alertname: RingwayUpstreamStale, eval_time: 4m, exp_alerts: []}
      - alertname: RingwayUpstreamStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: j, pool: p, upstream: a, severity: critical}
            exp_annotations:
              summary: a in pool p is unused until it is emptied and cleared
      - {alertname: RingwayUpstreamStale, eval_time: 20m, exp_alerts: []}
