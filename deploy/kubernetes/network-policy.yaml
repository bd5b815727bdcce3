# The cache has no password here, so only its own namespace may use it.
# Metrics are open to every namespace.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hetmcached
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: hetmcached
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
      ports:
        - port: memcache
    - from:
        - namespaceSelector: {}
      ports:
        - port: metrics
