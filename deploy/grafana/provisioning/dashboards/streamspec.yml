apiVersion: 1
providers:
  - name: streamspec
    type: file
    options: { path: /etc/grafana/dashboards }
