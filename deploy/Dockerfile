# Build from the root of the checkout: docker build -f deploy/Dockerfile -t prober:0.1.0 .
FROM rust:1.95-bookworm AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libclang-dev python3 \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
ENV ROCKSDB_LIB_DIR=/rocksdb ROCKSDB_STATIC=1
RUN bash scripts/build-rocksdb.sh /rocksdb
RUN cargo build --release --locked -p prober -p prober-collector \
    && install -D -t /out target/release/prober target/release/prober-collector
# The sidecar is copied into operators' images, whose C library is unknown, so it is linked statically.
RUN host="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked -p prober-sidecar --target "$host" \
    && install -t /out "target/$host/release/prober-sidecar"

FROM debian:bookworm-slim
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 65532 --user-group --no-log-init --home-dir /var/lib/prober prober \
    && install -d -o prober -g prober -m 0700 /var/lib/prober
COPY --from=build /out/ /usr/local/bin/
USER 65532:65532
WORKDIR /var/lib/prober
EXPOSE 7433 7434
# The collector refuses these addresses until it is given PROBER_TOKENS, or told PROBER_INSECURE.
CMD ["prober-collector", "--listen", "0.0.0.0:7433", "--http", "0.0.0.0:7434", "--data", "/var/lib/prober/data"]
