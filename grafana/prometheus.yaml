global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  # A job is one set of replicas, which are expected to agree. Give another set another job.
  - job_name: ringway
    static_configs:
      # Each replica's own admin listener, and not a load balancer in front of them.
      - targets: ["127.0.0.1:9180"]
