# Headless: clients hash keys over the pods' own names, hetmcached-0.hetmcached
# and so on. A load-balanced address would scatter each key over all of them.
apiVersion: v1
kind: Service
metadata:
  name: hetmcached
  labels:
    app.kubernetes.io/name: hetmcached
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: hetmcached
  ports:
    - name: memcache
      port: 11211
      targetPort: memcache
    - name: metrics
      port: 9150
      targetPort: metrics
