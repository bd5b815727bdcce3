# promtool test rules alerts_test.yml
# In each test the server "bad" must raise the alert, and "good" must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: up{job="hetmcached",instance="bad"}
        values: 0x30
      - series: up{job="hetmcached",instance="good"}
        values: 1x30
    alert_rule_test:
      - alertname: HetmcachedDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: critical}
            exp_annotations:
              summary: bad is not answering scrapes
              description: Its keys miss or fail until it is back. Read its log.

  # Found by annotations: "bad" has died, "new" never started, and "other" is another program's pod.
  - interval: 1m
    input_series:
      - series: up{job="kubernetes-pods",instance="bad"}
        values: 1x5 0x25
      - series: hetm_build_info{job="kubernetes-pods",instance="bad",version="1.2.3"}
        values: 1x5 stale
      - series: up{job="kubernetes-pods",instance="new",app_kubernetes_io_name="hetmcached"}
        values: 0x30
      - series: up{job="kubernetes-pods",instance="good"}
        values: 1x30
      - series: hetm_build_info{job="kubernetes-pods",instance="good",version="1.2.3"}
        values: 1x30
      - series: up{job="kubernetes-pods",instance="other"}
        values: 0x30
    alert_rule_test:
      - alertname: HetmcachedDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: kubernetes-pods, instance: bad, severity: critical}
            exp_annotations:
              summary: bad is not answering scrapes
              description: Its keys miss or fail until it is back. Read its log.
          - exp_labels: {job: kubernetes-pods, instance: new, app_kubernetes_io_name: hetmcached, severity: critical}
            exp_annotations:
              summary: new is not answering scrapes
              description: Its keys miss or fail until it is back. Read its log.

  - interval: 1m
    input_series:
      - series: hetm_device_up{job="hetmcached",instance="bad",device="opencl"}
        values: 0x30
      - series: hetm_device_up{job="hetmcached",instance="good",device="opencl"}
        values: 1x17 0 1x12
    alert_rule_test:
      - alertname: HetmcachedDeviceDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: warning, device: opencl}
            exp_annotations:
              summary: bad is serving from the CPU alone
              description: No data is lost. The cause is in the log, and the device is retried automatically.

  - interval: 1m
    input_series:
      - series: hetm_device_faults_total{job="hetmcached",instance="bad",device="opencl"}
        values: 0+1x30
      - series: hetm_device_faults_total{job="hetmcached",instance="good",device="opencl"}
        values: 0x10 1x20
    alert_rule_test:
      - alertname: HetmcachedDeviceFlapping
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: warning, device: opencl}
            exp_annotations:
              summary: bad keeps losing its device
              description: Each return copies the whole replica. If the machine is only overloaded, raise --device-timeout.

  - interval: 1m
    input_series:
      - series: hetm_device_wasted_seconds_total{job="hetmcached",instance="bad"}
        values: 0+30x30
      - series: hetm_device_wasted_seconds_total{job="hetmcached",instance="good"}
        values: 0+10x30
      - series: hetm_phase_seconds_total{job="hetmcached",instance="bad",phase="execute"}
        values: 0+40x30
      - series: hetm_phase_seconds_total{job="hetmcached",instance="good",phase="execute"}
        values: 0+40x30
    alert_rule_test:
      - alertname: HetmcachedDeviceWastingWork
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: info}
            exp_annotations:
              summary: bad discards over half of its device's work
              description: The sides are writing the same keys. Use --dispatch adaptive, or shorten --round-length.

  - interval: 1m
    input_series:
      - series: memcached_current_connections{job="hetmcached",instance="bad"}
        values: 950x30
      - series: memcached_current_connections{job="hetmcached",instance="good"}
        values: 800x30
      - series: memcached_max_connections{job="hetmcached",instance="bad"}
        values: 1000x30
      - series: memcached_max_connections{job="hetmcached",instance="good"}
        values: 1000x30
    alert_rule_test:
      - alertname: HetmcachedConnectionsNearLimit
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: warning}
            exp_annotations:
              summary: bad has used over 90% of its connections
              description: Raise -c, or set -o idle_timeout.

  - interval: 1m
    input_series:
      - series: memcached_connections_rejected_total{job="hetmcached",instance="bad"}
        values: 0+5x30
      - series: memcached_connections_rejected_total{job="hetmcached",instance="good"}
        values: 7x30
      - series: memcached_connections_listener_disabled_total{job="hetmcached",instance="bad"}
        values: 0x30
      - series: memcached_connections_listener_disabled_total{job="hetmcached",instance="good"}
        values: 0x30
    alert_rule_test:
      - alertname: HetmcachedTurningClientsAway
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: critical}
            exp_annotations:
              summary: bad is turning connections away
              description: It has reached -c or run out of file descriptors. Raise the one that the log names.

  - interval: 1m
    input_series:
      - series: memcached_items_evicted_total{job="hetmcached",instance="bad"}
        values: 0+100x30
      - series: memcached_items_evicted_total{job="hetmcached",instance="good"}
        values: 0+100x30
      - series: memcached_commands_total{job="hetmcached",instance="bad",command="get",status="miss"}
        values: 0+300x30
      - series: memcached_commands_total{job="hetmcached",instance="good",command="get",status="miss"}
        values: 0+50x30
      - series: memcached_commands_total{job="hetmcached",instance="bad",command="get",status="hit"}
        values: 0+700x30
      - series: memcached_commands_total{job="hetmcached",instance="good",command="get",status="hit"}
        values: 0+950x30
    alert_rule_test:
      - alertname: HetmcachedEvictionsCostHits
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: warning}
            exp_annotations:
              summary: bad is evicting while over 20% of gets miss
              description: Raise -m or add servers.

  - interval: 1m
    input_series:
      - series: memcached_item_no_memory_total{job="hetmcached",instance="bad"}
        values: 0+5x30
      - series: memcached_item_no_memory_total{job="hetmcached",instance="good"}
        values: 3x30
    alert_rule_test:
      - alertname: HetmcachedOutOfMemory
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: critical}
            exp_annotations:
              summary: bad is full and refusing items
              description: Evictions are off. Raise -m, or drop -M.

  - interval: 1m
    input_series:
      - series: hetm_request_duration_seconds_bucket{job="hetmcached",instance="bad",class="get",le="0.016384"}
        values: 0+900x30
      - series: hetm_request_duration_seconds_bucket{job="hetmcached",instance="good",class="get",le="0.016384"}
        values: 0+999x30
      - series: hetm_request_duration_seconds_bucket{job="hetmcached",instance="bad",class="get",le="0.032768"}
        values: 0+1000x30
      - series: hetm_request_duration_seconds_bucket{job="hetmcached",instance="good",class="get",le="0.032768"}
        values: 0+1000x30
      - series: hetm_request_duration_seconds_bucket{job="hetmcached",instance="bad",class="get",le="+Inf"}
        values: 0+1000x30
      - series: hetm_request_duration_seconds_bucket{job="hetmcached",instance="good",class="get",le="+Inf"}
        values: 0+1000x30
    alert_rule_test:
      - alertname: HetmcachedSlowRequests
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: warning}
            exp_annotations:
              summary: bad takes over 20 ms for 1% of requests
              description: Look at processor use, queue depths and stats hotkeys.

  - interval: 1m
    input_series:
      - series: hetm_connections_dropped_total{job="hetmcached",instance="bad",cause="panic"}
        values: 0x15 1x15
      - series: hetm_connections_dropped_total{job="hetmcached",instance="good",cause="panic"}
        values: 0x30
    alert_rule_test:
      - alertname: HetmcachedHandlerPanicked
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: warning, cause: panic}
            exp_annotations:
              summary: bad closed a connection after a panic
              description: This is a bug. Report it with the stack trace from the log.

  - interval: 1m
    input_series:
      - series: hetm_tls_certificate_expiry_timestamp_seconds{job="hetmcached",instance="bad"}
        values: 86400x30
      - series: hetm_tls_certificate_expiry_timestamp_seconds{job="hetmcached",instance="good"}
        values: 2592000x30
    alert_rule_test:
      - alertname: HetmcachedCertificateExpiring
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: hetmcached, instance: bad, severity: warning}
            exp_annotations:
              summary: bad has a TLS certificate with under a week left
              description: Replace the files, then send SIGHUP or refresh_certs.
