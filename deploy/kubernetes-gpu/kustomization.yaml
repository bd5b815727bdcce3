# The StatefulSet of ../kubernetes, with one GPU for each pod.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../kubernetes
patches:
  - path: gpu.yaml
    target: {kind: StatefulSet, name: hetmcached}
# Build the opencl target of deploy/docker/Dockerfile, push it, and name it here.
images:
  - name: hetmcached
    newName: hetmcached
    newTag: 0.1.0-opencl
