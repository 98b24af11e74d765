# One image with every binary. Its default command is `talkburst`.
ARG RUST_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY . .
# A builder image that has the binaries in /out already is taken as it is.
RUN test -d /out || { cargo build --release --locked --workspace --bins --target-dir /build \
    && mkdir /out && find /build/release -maxdepth 1 -type f -executable -name 'talkburst*' -exec cp {} /out \; ; }

FROM ${BASE_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
# A new volume takes the owner of the folder that it covers.
RUN install -d -o 10001 -g 10001 /data /credentials /redis
USER 10001:10001
WORKDIR /data
CMD ["talkburst", "--help"]
