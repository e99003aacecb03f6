# Adds the encoder and the origin of one event, and a watcher:
#   EVENT=final docker compose -f compose.yaml -f compose.video.yaml up --build
# Create the event, and push the programme to rtmp://127.0.0.1:1935/live/stream.
x-video: &video
  build: { context: .., dockerfile: deploy/Dockerfile, target: video }
  restart: unless-stopped
  stop_grace_period: 20s
  # Reaps the decoders' child processes when they exit.
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on: [tracer]

services:
  encoder:
    <<: *video
    command:
      [encode, "${EVENT:?set EVENT to the name of the event}", "rtmp://0.0.0.0:1935/live/stream", --listen, --stay-live, --out, /srv/packager, --metrics, "0.0.0.0:9101"]
    # The stream key is not checked, so whoever reaches this port can supply the programme.
    ports: ["127.0.0.1:1935:1935"]
    volumes: ["packager:/srv/packager"]
    environment:
      TRACER_URL: http://tracer:8080
      TRACER_API_TOKEN_FILE: /run/secrets/read_token
    secrets: [read_token]

  origin:
    <<: *video
    command: [origin, "${EVENT}", /srv/packager/a, /srv/packager/b, --out, /srv/origin, --metrics, "0.0.0.0:9102"]
    volumes: ["packager:/srv/packager:ro", "origin:/srv/origin"]
    environment:
      TRACER_URL: http://tracer:8080
      TRACER_API_TOKEN_FILE: /run/secrets/read_token
      TRACER_MQTT: mqtt://packager@mosquitto:1883
      TRACER_MQTT_PASSWORD_FILE: /run/secrets/mqtt_packager
    secrets: [read_token, mqtt_packager]

  watcher:
    <<: *video
    command: [watcher, --origin, /srv/origin, --metrics, "0.0.0.0:9103"]
    volumes: ["origin:/srv/origin:ro"]
    environment:
      TRACER_URL: http://tracer:8080
      TRACER_WATCHER_TOKEN_FILE: /run/secrets/watcher_token
      TRACER_MQTT: mqtt://detector@mosquitto:1883
      TRACER_MQTT_PASSWORD_FILE: /run/secrets/mqtt_detector
    secrets: [watcher_token, mqtt_detector]

  edge:
    volumes: ["origin:/srv/origin:ro"]

  prometheus:
    volumes: ["./prometheus/video_targets.yml:/etc/tracer-targets/video.yml:ro"]

volumes: { packager: {}, origin: {} }

secrets:
  mqtt_packager: { file: secrets/mqtt_packager }
  mqtt_detector: { file: secrets/mqtt_detector }
