# Three images. From the top of the checkout:
#   docker build -f deploy/Dockerfile -t tracer .
#   docker build -f deploy/Dockerfile -t tracer-edge --target edge .
#   docker build -f deploy/Dockerfile -t tracer-video --target video .
FROM python:3.11-slim-bookworm AS build
COPY . /src
RUN python -m venv /opt/tracer && /opt/tracer/bin/pip install --no-cache-dir --constraint /src/requirements.lock /src

FROM build AS build-video
RUN /opt/tracer/bin/pip install --no-cache-dir --constraint /src/requirements.lock '/src[video]'

# The encoder, the origin and the watcher. SRT needs the ffmpeg program.
FROM python:3.11-slim-bookworm AS video
RUN apt-get update \
    && apt-get install -y --no-install-recommends ffmpeg \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /srv/packager /srv/origin
COPY --from=build-video /opt/tracer /opt/tracer
ENV PATH=/opt/tracer/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba
USER 10001:10001
ENTRYPOINT ["tracer"]

FROM python:3.11-slim-bookworm AS edge
# A new volume takes its owner from the first image that mounts it, so /srv/origin must be as in the video image.
RUN apt-get update \
    && apt-get install -y --no-install-recommends nginx libnginx-mod-http-js libnginx-mod-http-lua \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /var/lib/tracer-edge /srv/origin
COPY --from=build /opt/tracer /opt/tracer
ENV PATH=/opt/tracer/bin:$PATH
USER 10001:10001
EXPOSE 8081
ENTRYPOINT ["tracer", "edge", "--state", "/var/lib/tracer-edge"]
CMD ["--origin", "/srv/origin", "--listen", "0.0.0.0:8081"]

# The service's stage comes last, so that it is the default target.
FROM python:3.11-slim-bookworm AS service
COPY --from=build /opt/tracer /opt/tracer
# Kernels are compiled for the CPU they run on, so their cache has to be writable.
ENV PATH=/opt/tracer/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba TRACER_LISTEN=0.0.0.0:8080
USER 10001:10001
EXPOSE 8080
HEALTHCHECK --interval=10s --start-period=60s \
    CMD ["python", "-c", "import httpx; httpx.get('http://127.0.0.1:8080/healthz', timeout=3, trust_env=False).raise_for_status()"]
ENTRYPOINT ["tracer"]
CMD ["serve"]
