apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
  - statefulset.yaml
  - disruption-budget.yaml
  - network-policy.yaml
# Push the image of deploy/docker/Dockerfile to your registry, and name it here.
images:
  - name: hetmcached
    newName: hetmcached
    newTag: 0.1.0
