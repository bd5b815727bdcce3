# From the root of the repository:
#   docker build -f deploy/docker/Dockerfile -t hetmcached .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH VERSION
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -buildvcs=false \
      -ldflags "-s -w -X github.com/hetmcached/hetmcached/internal/version.stamp=$VERSION" \
      -o /out/hetmcached ./cmd/hetmcached
# /tmp takes the buffers of stalled clients, and /data a snapshot.
RUN mkdir -p /skeleton/tmp /skeleton/data

FROM scratch
COPY --from=build /out/hetmcached /hetmcached
COPY --from=build --chown=65532:65532 /skeleton/ /
USER 65532:65532
EXPOSE 11211 9150
# Arguments to docker run come after these.
ENTRYPOINT ["/hetmcached", "-l", "*", "--metrics-addr", ":9150"]
