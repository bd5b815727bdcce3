# From the root of the repository:
#   docker build -f deploy/docker/Dockerfile -t hetmcached .
#   docker build -f deploy/docker/Dockerfile -t hetmcached:opencl --target opencl .

# OpenCL needs cgo, so this stage runs on the target's own platform.
FROM golang:1.26-bookworm AS build-opencl
RUN apt-get update && apt-get install -y --no-install-recommends ocl-icd-opencl-dev
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=1 go build -tags opencl -trimpath -buildvcs=false \
      -ldflags "-s -w -X github.com/hetmcached/hetmcached/internal/version.stamp=$VERSION" \
      -o /out/hetmcached ./cmd/hetmcached

FROM debian:bookworm-slim AS opencl
# NVIDIA's container runtime brings its own driver. For another, name its packages:
# --build-arg DRIVER=intel-opencl-icd, mesa-opencl-icd, or pocl-opencl-icd for the CPU.
ARG DRIVER
RUN apt-get update && apt-get install -y --no-install-recommends ocl-icd-libopencl1 $DRIVER \
 && rm -rf /var/lib/apt/lists/* \
 && mkdir -p /etc/OpenCL/vendors && echo libnvidia-opencl.so.1 >/etc/OpenCL/vendors/nvidia.icd \
 && install -d -o 65532 -g 65532 /data /cache
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility XDG_CACHE_HOME=/cache CUDA_CACHE_PATH=/cache/nvidia
COPY --from=build-opencl /out/hetmcached /hetmcached
USER 65532:65532
EXPOSE 11211 9150
ENTRYPOINT ["/hetmcached", "-l", "*", "--metrics-addr", ":9150", "--device", "opencl"]

FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH VERSION
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -buildvcs=false \
      -ldflags "-s -w -X github.com/hetmcached/hetmcached/internal/version.stamp=$VERSION" \
      -o /out/hetmcached ./cmd/hetmcached
# /data takes a snapshot.
RUN mkdir -p /skeleton/data

# The last stage is what a plain build makes.
FROM scratch
COPY --from=build /out/hetmcached /hetmcached
COPY --from=build --chown=65532:65532 /skeleton/ /
USER 65532:65532
EXPOSE 11211 9150
# Arguments to docker run come after these.
ENTRYPOINT ["/hetmcached", "-l", "*", "--metrics-addr", ":9150"]
