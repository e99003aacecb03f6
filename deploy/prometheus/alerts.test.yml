# The alerts that have logic of their own. tests/deploy/test_alerts.py tests those that only follow tracer_condition.
rule_files: [alerts.yml]
evaluation_interval: 10s

tests:
  - interval: 10s
    input_series:
      - { series: 'up{job="tracer", instance="a"}', values: 1 0 1 1 1 1 0+0x10 }
      - { series: 'tracer_connected{instance="a", peer="mqtt"}', values: 1 0 1 1 1 1 0+0x10 }
      - { series: 'tracer_connected{instance="a", peer="redis"}', values: 1+0x20 }
    alert_rule_test:
      - { eval_time: 10s, alertname: TracerDown, exp_alerts: [] }
      - { eval_time: 10s, alertname: TracerNotConnected, exp_alerts: [] }
      - eval_time: 2m
        alertname: TracerDown
        exp_alerts:
          - exp_labels: { severity: critical, job: tracer, instance: a }
            exp_annotations: { summary: Replica a does not answer. }
      - eval_time: 2m
        alertname: TracerNotConnected
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, peer: mqtt }
            exp_annotations: { summary: Replica a has lost mqtt. }

  - interval: 10s
    input_series:
      - { series: 'up{job="kubernetes-pods", app="tracer", instance="a"}', values: 1+0x6 0+0x6 stale }
      - { series: 'up{job="kubernetes-pods", app="other", instance="b"}', values: 0+0x30 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TracerDown, exp_alerts: [] }
      - eval_time: 2m
        alertname: TracerDown
        exp_alerts:
          - exp_labels: { severity: critical, job: kubernetes-pods, app: tracer, instance: a }
            exp_annotations: { summary: Replica a does not answer. }
      - eval_time: 4m
        alertname: TracerDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No replica is being scraped. }

  - interval: 10s
    input_series:
      - { series: 'tracer_condition{condition="TracerCapacityRunningOut", event="final"}', values: 1+0x150 }
      - { series: 'tracer_enrolled_users{event="final"}', values: 900+0x90 901+1x60 }
      - { series: 'tracer_condition{condition="TracerCapacityRunningOut", event="exact"}', values: 1+0x150 }
      - { series: 'tracer_enrolled_users{event="exact"}', values: 1000+0x150 }
      - { series: 'tracer_condition{condition="TracerCapacityRunningOut", event="busy"}', values: _x90 1+0x60 }
      - { series: 'tracer_feeds{event="busy"}', values: 14+0x90 15+0x60 }
      - { series: 'tracer_max_feeds{event="busy"}', values: 16+0x150 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TracerCapacityRunningOut, exp_alerts: [] }
      - eval_time: 20m
        alertname: TracerCapacityRunningOut
        exp_alerts:
          - exp_labels: { severity: warning, event: final }
            exp_annotations: { summary: Event final has little room left for users or feeds. }
          - exp_labels: { severity: warning, event: busy }
            exp_annotations: { summary: Event busy has little room left for users or feeds. }
