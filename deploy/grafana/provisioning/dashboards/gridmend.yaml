apiVersion: 1
providers:
  - name: gridmend
    type: file
    options: { path: /etc/grafana/dashboards }
