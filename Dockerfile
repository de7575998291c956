# Any image with cargo and a C compiler, or one made by compose/local-builder.
ARG BUILDER=rust:1.95-bookworm

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
# A local builder brings /rootfs ready made.
RUN [ -d /rootfs ] || { \
        cargo build --release --locked && \
        sh compose/collect /rootfs target/release/cellway target/release/origin-demo; }

FROM scratch
COPY --from=build /rootfs /
COPY compose/maps.toml /etc/cellway/maps.toml
ENV PATH=/bin
USER 65534:65534
CMD ["cellway", "--help"]
