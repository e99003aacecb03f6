# Jobs for your Prometheus, in place of scraping by annotation. Mount the secret's read_token at this path.
scrape_configs:
  - job_name: tracer
    authorization: { credentials_file: /run/secrets/read_token }
    kubernetes_sd_configs:
      - role: pod
        selectors: [{ role: pod, label: app=tracer }]
    relabel_configs:
      - { source_labels: [__meta_kubernetes_pod_name], target_label: instance }
  - job_name: tracer-video
    kubernetes_sd_configs:
      - role: pod
        selectors: [{ role: pod, label: "app in (tracer-stream, tracer-watcher)" }]
    relabel_configs:
      - { source_labels: [__meta_kubernetes_pod_container_port_name], regex: .+-metrics, action: keep }
      - { source_labels: [__meta_kubernetes_pod_container_name], target_label: part }
      - { source_labels: [__meta_kubernetes_pod_name], target_label: instance }
