apiVersion: 1
datasources:
  # Grafana replaces any data source of the same name, so this one has its own.
  - name: ringway-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      # Grafana sizes the window of every rate from this, so it has to be the scrape interval.
      timeInterval: 15s
