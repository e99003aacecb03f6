# From the top of the checkout: docker build -f deploy/Dockerfile -t tracer .
FROM python:3.11-slim-bookworm AS build
COPY . /src
RUN python -m venv /opt/tracer && /opt/tracer/bin/pip install --no-cache-dir --constraint /src/requirements.lock /src

FROM python:3.11-slim-bookworm
COPY --from=build /opt/tracer /opt/tracer
# Kernels are compiled for the CPU they run on, so their cache has to be writable.
ENV PATH=/opt/tracer/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba TRACER_LISTEN=0.0.0.0:8080
USER 10001:10001
EXPOSE 8080
HEALTHCHECK --interval=10s --start-period=60s \
    CMD ["python", "-c", "import httpx; httpx.get('http://127.0.0.1:8080/healthz', timeout=3, trust_env=False).raise_for_status()"]
ENTRYPOINT ["tracer"]
CMD ["serve"]
