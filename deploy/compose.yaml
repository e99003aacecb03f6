# One machine: ./make-secrets && docker compose up --build. Ports are published on loopback only.
# compose.video.yaml adds the encoder, the origin and a watcher.
name: tracer

services:
  tracer:
    build: { context: .., dockerfile: deploy/Dockerfile }
    restart: unless-stopped
    stop_grace_period: 20s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    depends_on: [redis, mosquitto]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      TRACER_REDIS: redis://redis:6379
      TRACER_MQTT: mqtt://tracer@mosquitto:1883
      TRACER_REDIS_PASSWORD_FILE: /run/secrets/redis_password
      TRACER_MQTT_PASSWORD_FILE: /run/secrets/mqtt_tracer
      TRACER_MASTER_KEY_FILE: /run/secrets/master_key
      TRACER_API_TOKEN_FILE: /run/secrets/api_token
      TRACER_EDGE_TOKEN_FILE: /run/secrets/edge_token
      TRACER_READ_TOKEN_FILE: /run/secrets/read_token
      TRACER_WATCHER_TOKEN_FILE: /run/secrets/watcher_token
      TRACER_TOKEN_MAC_KEY_FILE: /run/secrets/token_mac_key
      TRACER_TOKEN_PATTERN_KEY_FILE: /run/secrets/token_pattern_key
    secrets:
      [redis_password, mqtt_tracer, master_key, api_token, edge_token, read_token, watcher_token, token_mac_key, token_pattern_key]

  redis:
    image: redis:7.2
    restart: unless-stopped
    command: [redis-server, /etc/redis/redis.conf, --include, /run/secrets/redis_auth.conf]
    volumes: ["./redis/redis.conf:/etc/redis/redis.conf:ro", "redis:/data"]
    secrets: [redis_auth.conf]

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    command:
      - sh
      - -ec
      - |
        install -D -m 600 /run/secrets/mqtt_users /mosquitto/secrets/passwords
        mosquitto_passwd -U /mosquitto/secrets/passwords
        chown -R mosquitto /mosquitto/secrets
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./mosquitto:/mosquitto/config:ro", "mosquitto:/mosquitto/data"]
    secrets: [mqtt_users]

  edge:
    build: { context: .., dockerfile: deploy/Dockerfile, target: edge }
    # The service lists each edge by its host name, so keep the name the same when the container is replaced.
    hostname: edge
    # Each of nginx's workers takes 8,192 connections, and some engines allow only 1,024 open files.
    ulimits: { nofile: 16384 }
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    depends_on: [tracer]
    ports: ["127.0.0.1:8081:8081"]
    volumes: ["${ORIGIN:-../out/origin}:/srv/origin:ro", "edge:/var/lib/tracer-edge"]
    environment:
      TRACER_URL: http://tracer:8080
      TRACER_EDGE_TOKEN_FILE: /run/secrets/edge_token
      TRACER_TOKEN_MAC_KEY_FILE: /run/secrets/token_mac_key
      TRACER_TOKEN_PATTERN_KEY_FILE: /run/secrets/token_pattern_key
    secrets: [edge_token, token_mac_key, token_pattern_key]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    secrets: [read_token]

  grafana:
    image: grafana/grafana:11.2.0
    restart: unless-stopped
    depends_on: [prometheus]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/tracer.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/tracer.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/tracer.json:ro
    secrets: [grafana_password]

volumes: { redis: {}, mosquitto: {}, edge: {}, prometheus: {} }

secrets:
  master_key: { file: secrets/master_key }
  api_token: { file: secrets/api_token }
  edge_token: { file: secrets/edge_token }
  read_token: { file: secrets/read_token }
  watcher_token: { file: secrets/watcher_token }
  token_mac_key: { file: secrets/token_mac_key }
  token_pattern_key: { file: secrets/token_pattern_key }
  redis_password: { file: secrets/redis_password }
  redis_auth.conf: { file: secrets/redis_auth.conf }
  mqtt_tracer: { file: secrets/mqtt_tracer }
  mqtt_users: { file: secrets/mqtt_users }
  grafana_password: { file: secrets/grafana_password }
