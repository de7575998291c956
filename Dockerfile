# Any image with cargo and a C compiler, or one made by compose/local-builder.
ARG BUILDER=rust:1.95-bookworm

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
# A local builder brings /rootfs ready made.
RUN [ -d /rootfs ] || { \
        cargo build --profile dist --locked && \
        sh compose/collect /rootfs target/dist/cellway target/dist/origin-demo; }
WORKDIR /data

FROM scratch
COPY --from=build /rootfs /
COPY --from=build --chown=65534:65534 /data /data
COPY compose/*.toml /etc/cellway/
ENV PATH=/bin CELLWAY_DATA=/data
USER 65534:65534
CMD ["cellway", "--help"]
