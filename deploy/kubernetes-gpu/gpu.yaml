- op: add
  path: /spec/template/spec/containers/0/args/-
  value: --device=opencl
# For another vendor, name its device plugin's resource here and below:
# amd.com/gpu or gpu.intel.com/i915. In a path, ~1 stands for a slash.
- op: add
  path: /spec/template/spec/containers/0/resources/limits/nvidia.com~1gpu
  value: 1
- op: add
  path: /spec/template/spec/tolerations
  value:
    - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
# The root file system is read-only, and the driver compiles kernels and keeps them.
- op: add
  path: /spec/template/spec/containers/0/volumeMounts/-
  value: {name: tmp, mountPath: /tmp}
- op: add
  path: /spec/template/spec/containers/0/volumeMounts/-
  value: {name: kernels, mountPath: /cache}
- op: add
  path: /spec/template/spec/volumes
  value:
    - {name: kernels, emptyDir: {}}
    - {name: tmp, emptyDir: {}}
