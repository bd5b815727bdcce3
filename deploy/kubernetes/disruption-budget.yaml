apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hetmcached
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: hetmcached
