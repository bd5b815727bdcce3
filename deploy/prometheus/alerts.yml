groups:
  - name: hetmcached
    rules:
      - alert: HetmcachedDown
        # A server is known by its job, by the StatefulSet's pod label, or by having
        # answered as hetmcached in the last day, whatever found it.
        expr: |
          up{job="hetmcached"} == 0
          or up{app_kubernetes_io_name="hetmcached"} == 0
          or (up == 0 and ignoring (version, exported_version) last_over_time(hetm_build_info[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not answering scrapes"
          description: Its keys miss or fail until it is back. Read its log.

      - alert: HetmcachedDeviceDown
        expr: hetm_device_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is serving from the CPU alone"
          description: No data is lost. The cause is in the log, and the device is retried automatically.

      - alert: HetmcachedDeviceFlapping
        expr: increase(hetm_device_faults_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its device"
          description: Each return copies the whole replica. If the machine is only overloaded, raise --device-timeout.

      - alert: HetmcachedDeviceWastingWork
        expr: |
          rate(hetm_device_wasted_seconds_total[5m])
            > ignoring (phase) 0.5 * rate(hetm_phase_seconds_total{phase="execute"}[5m])
          and rate(hetm_device_wasted_seconds_total[5m]) > 0.05
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} discards over half of its device's work"
          description: The sides are writing the same keys. Use --dispatch adaptive, or shorten --round-length.

      - alert: HetmcachedConnectionsNearLimit
        expr: memcached_current_connections / memcached_max_connections > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used over 90% of its connections"
          description: Raise -c, or set -o idle_timeout.

      - alert: HetmcachedTurningClientsAway
        expr: |
          rate(memcached_connections_rejected_total[5m]) > 0
          or rate(memcached_connections_listener_disabled_total[5m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is turning connections away"
          description: It has reached -c or run out of file descriptors. Raise the one that the log names.

      - alert: HetmcachedEvictionsCostHits
        expr: |
          rate(memcached_items_evicted_total[5m]) > 0
          and sum without (command, status) (rate(memcached_commands_total{command="get",status="miss"}[5m]))
            > 0.2 * sum without (command, status) (rate(memcached_commands_total{command="get"}[5m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is evicting while over 20% of gets miss"
          description: Raise -m or add servers.

      - alert: HetmcachedOutOfMemory
        expr: rate(memcached_item_no_memory_total[5m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is full and refusing items"
          description: Evictions are off. Raise -m, or drop -M.

      - alert: HetmcachedSlowRequests
        expr: histogram_quantile(0.99, sum without (class) (rate(hetm_request_duration_seconds_bucket[5m]))) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 20 ms for 1% of requests"
          description: Look at processor use, queue depths and stats hotkeys.

      - alert: HetmcachedHandlerPanicked
        expr: increase(hetm_connections_dropped_total{cause="panic"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} closed a connection after a panic"
          description: This is a bug. Report it with the stack trace from the log.

      - alert: HetmcachedCertificateExpiring
        expr: hetm_tls_certificate_expiry_timestamp_seconds - time() < 7 * 24 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a TLS certificate with under a week left"
          description: Replace the files, then send SIGHUP or refresh_certs.
