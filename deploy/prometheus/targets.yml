# One entry for each server. Prometheus notices changes by itself.
- targets: ["127.0.0.1:9150"]
