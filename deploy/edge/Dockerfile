FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends nginx libnginx-mod-http-js \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /var/lib/tracer-edge
COPY nginx.conf cbor.js cdn_addresses.js cdn_pull.js claims.js edge.js lock.js lookup.js origin.js pace.js paths.js \
    playlist_cache.js playlist_template.js playlists.js problems.js query_token.js refresh.js revocations.js \
    revocations_v1.js sidecar.js sorted_ids.js state.js symbols.js template_file.js tokens.js /etc/tracer-edge/
USER 10001:10001
EXPOSE 8081
STOPSIGNAL SIGQUIT
CMD ["nginx", "-e", "stderr", "-c", "/etc/tracer-edge/nginx.conf", "-g", "daemon off;"]
