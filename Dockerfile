FROM python:3.11-slim AS build
RUN pip install --no-cache-dir uv
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY contracts contracts
COPY service service
COPY simulators simulators
RUN uv venv /opt/gridmend && uv pip install --python /opt/gridmend -c constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/gridmend /opt/gridmend
RUN useradd --system gridmend && install -d -o gridmend /var/lib/gridmend
USER gridmend
# Kernels are compiled for the gateway's own processor at the first start, and kept in the volume.
ENV PATH=/opt/gridmend/bin:$PATH \
    GRIDMEND_STATE_DIR=/var/lib/gridmend/state \
    NUMBA_CACHE_DIR=/var/lib/gridmend/kernels
VOLUME /var/lib/gridmend
ENTRYPOINT ["gridmend"]
CMD ["serve"]
