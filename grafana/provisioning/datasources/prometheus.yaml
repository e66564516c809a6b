apiVersion: 1
datasources:
  - name: Prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      # Grafana sizes the window of every rate from this, so it has to be the scrape interval.
      timeInterval: 15s
