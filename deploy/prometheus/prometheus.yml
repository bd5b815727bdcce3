global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # By this job name, HetmcachedDown also knows a server that has never answered.
  - job_name: hetmcached
    file_sd_configs:
      - files: [targets.yml]
