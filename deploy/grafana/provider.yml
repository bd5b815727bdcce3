apiVersion: 1
providers:
  - name: hetmcached
    type: file
    options:
      path: /etc/grafana/dashboards
