# For amd64 and arm64. See docs/deploying.md.
FROM python:3.11-slim-bookworm AS base
# Numba keys compiled code by processor, and the builder's is not the gateway's.
ENV PATH=/opt/gridmend/bin:$PATH NUMBA_CPU_NAME=generic

FROM base AS build
ARG EXTRAS=sparkplug
RUN pip install --no-cache-dir 'uv==0.13.*'
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
RUN uv venv /opt/gridmend \
    && uv pip install --no-cache --python /opt/gridmend --only-binary :all: -c constraints.txt \
        -r pyproject.toml --extra "$EXTRAS"
COPY contracts contracts
COPY service service
COPY simulators simulators
RUN uv pip install --no-cache --python /opt/gridmend --no-deps . \
    && export NUMBA_CACHE_DIR=/opt/gridmend/kernels \
    && gridmend compile
COPY deploy/image/entrypoint deploy/image/healthcheck /opt/gridmend/bin/
RUN chmod 755 /opt/gridmend/bin/entrypoint /opt/gridmend/bin/healthcheck \
    && chmod -R a+rX /opt/gridmend/kernels

FROM base
RUN groupadd --gid 10001 gridmend \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp gridmend \
    && install -d -o 10001 -g 10001 /var/lib/gridmend
COPY --from=build /opt/gridmend /opt/gridmend
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
# Only /tmp and the volume are written.
ENV GRIDMEND_STATE_DIR=/var/lib/gridmend \
    GRIDMEND_HTTP=0.0.0.0:9470 \
    NUMBA_CACHE_DIR=/tmp/kernels \
    OPENBLAS_NUM_THREADS=1
VOLUME /var/lib/gridmend
EXPOSE 9470
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s CMD ["healthcheck"]
ENTRYPOINT ["entrypoint"]
CMD ["serve"]
