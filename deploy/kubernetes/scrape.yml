# A job for your Prometheus, in place of scraping by annotation. Mount the secret's read_token at this path.
scrape_configs:
  - job_name: tracer
    authorization: { credentials_file: /run/secrets/read_token }
    kubernetes_sd_configs:
      - role: pod
        selectors: [{ role: pod, label: app=tracer }]
    relabel_configs:
      - { source_labels: [__meta_kubernetes_pod_name], target_label: instance }
