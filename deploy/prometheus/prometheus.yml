global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert HetmcachedDown finds servers by this job name.
  - job_name: hetmcached
    file_sd_configs:
      - files: [targets.yml]
