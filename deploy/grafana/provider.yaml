apiVersion: 1
providers:
  - name: tracer
    options: { path: /etc/grafana/dashboards }
