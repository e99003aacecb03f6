global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: tracer
    # Without the read-only token, tracer_top_score is 0.
    authorization: { credentials_file: /run/secrets/read_token }
    # List every replica: counters are each replica's own.
    static_configs:
      - targets: ["tracer:8080"]
