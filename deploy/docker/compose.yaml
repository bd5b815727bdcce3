# docker compose -f deploy/docker/compose.yaml up --build
# Every port is published on loopback alone.
name: hetmcached

services:
  hetmcached:
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: ["-m", "256", "-e", "/data/snapshot", "--snapshot-max-age", "15m", "--log-format", "json"]
    # Two replicas: 2 x 1.1 x 256 + 36 MiB, and room for 1,024 connections.
    mem_limit: 640m
    ports: ["127.0.0.1:11211:11211", "127.0.0.1:9150:9150"]
    volumes: ["snapshot:/data"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 60s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.42.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./targets.yml:/etc/prometheus/targets.yml:ro

  grafana:
    image: grafana/grafana:11.6.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/hetmcached.json
    volumes:
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ../grafana/provider.yml:/etc/grafana/provisioning/dashboards/hetmcached.yml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/hetmcached.json:ro

volumes:
  snapshot:
