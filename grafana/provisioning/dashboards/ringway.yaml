apiVersion: 1
providers:
  - name: ringway
    type: file
    options:
      # The folder that holds a copy of dashboard.json.
      path: /var/lib/grafana/dashboards/ringway
