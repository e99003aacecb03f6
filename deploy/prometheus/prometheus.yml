global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml, video_alerts.yml]

scrape_configs:
  - job_name: tracer
    # Without the read-only token, tracer_top_score is 0.
    authorization: { credentials_file: /run/secrets/read_token }
    # List every replica: each one exports only its own counters.
    static_configs:
      - targets: ["tracer:8080"]
  - job_name: tracer-video
    # compose.video.yaml mounts video_targets.yml here. Without it there are no targets, and so no alerts for them.
    file_sd_configs:
      - files: [/etc/tracer-targets/*.yml]
