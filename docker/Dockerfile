# Build from the top of the repository:  docker build -f docker/Dockerfile -t pushfan .
# BASE is any Debian 12 or later image. It is used only to build; the result starts from nothing.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
WORKDIR /src
COPY scripts/setup.sh scripts/packages scripts/
RUN bash -ec '. scripts/setup.sh; install_packages build'
COPY . .
RUN scripts/run --version && docker/make-root build/pushfan /image && mkdir /empty

FROM scratch
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /empty/ /data/
USER 65532:65532
WORKDIR /data
VOLUME /data
# Listening beyond loopback needs PUSHFAN_API_TOKENS or PUSHFAN_API_TOKENS_FILE.
ENV PATH=/usr/bin TMPDIR=/data PUSHFAN_DATA_DIR=/data PUSHFAN_LISTEN=0.0.0.0:8030
EXPOSE 8030
HEALTHCHECK --interval=10s --timeout=6s --start-period=10s CMD ["/usr/bin/pushfan", "health"]
ENTRYPOINT ["/usr/bin/pushfan"]
CMD ["serve"]
