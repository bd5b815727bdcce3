apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hetmcached
  labels:
    app.kubernetes.io/name: hetmcached
spec:
  serviceName: hetmcached
  replicas: 3
  podManagementPolicy: Parallel
  # A pod that comes back long after must not find its old values. Kubernetes
  # before 1.27 ignores this, and there --snapshot-max-age does the job alone.
  persistentVolumeClaimRetentionPolicy:
    whenScaled: Delete
    whenDeleted: Delete
  selector:
    matchLabels:
      app.kubernetes.io/name: hetmcached
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hetmcached
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9150"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # The default would make the snapshot readable by the group at every mount.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: hetmcached
      containers:
        - name: hetmcached
          image: hetmcached
          args: ["-m", "1024", "-c", "4096", "-t", "2", "-e", "/data/snapshot", "--snapshot-max-age", "15m", "--log-format", "json"]
          ports:
            - name: memcache
              containerPort: 11211
            - name: metrics
              containerPort: 9150
          resources:
            # The emulated device's replica is in this container too:
            # 2 x 1.1 x 1024 + 36 MiB, and room for 4,096 connections.
            requests:
              cpu: "2"
              memory: 2560Mi
            limits:
              memory: 2560Mi
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
