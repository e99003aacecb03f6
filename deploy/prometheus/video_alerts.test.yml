rule_files: [video_alerts.yml]
evaluation_interval: 10s

tests:
  - name: a part that stays down, and not one that restarts
    interval: 10s
    input_series:
      - { series: 'up{job="tracer-video", part="origin", instance="a"}', values: 1 0 0 1 1 1 0+0x10 }
      - { series: 'up{job="other", instance="b"}', values: 0+0x20 }
    alert_rule_test:
      - { eval_time: 20s, alertname: TracerVideoPartDown, exp_alerts: [] }
      - eval_time: 2m
        alertname: TracerVideoPartDown
        exp_alerts:
          - exp_labels: { severity: critical, job: tracer-video, part: origin, instance: a }
            exp_annotations: { summary: The origin at a does not answer. }

  - name: no source and no destination once the match is over
    interval: 10s
    input_series:
      - { series: 'tracer_encoder_source_missing{event="final"}', values: 1+0x10 }
      - { series: 'tracer_encoder_destination_down{event="final", variant="a"}', values: 1+0x10 }
      - { series: 'tracer_match_ended{event="final"}', values: 1+0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TracerEncoderHasNoSource, exp_alerts: [] }
      - { eval_time: 1m, alertname: TracerMarkedFeedNotDelivered, exp_alerts: [] }

  - name: a source that stays away, and not one that reconnects
    interval: 10s
    input_series:
      - { series: 'tracer_encoder_source_missing{event="final"}', values: 0 1 0 0 1+0x10 }
    alert_rule_test:
      - { eval_time: 10s, alertname: TracerEncoderHasNoSource, exp_alerts: [] }
      - { eval_time: 30s, alertname: TracerEncoderHasNoSource, exp_alerts: [] }
      - eval_time: 1m
        alertname: TracerEncoderHasNoSource
        exp_alerts:
          - exp_labels: { severity: critical, event: final }
            exp_annotations: { summary: The encoder of final gets nothing from its source. }

  - name: a destination that stays down, and not one that reconnects
    interval: 10s
    input_series:
      - { series: 'tracer_encoder_destination_down{event="final",variant="B"}', values: 0 1 0 0 1+0x10 }
    alert_rule_test:
      - { eval_time: 30s, alertname: TracerMarkedFeedNotDelivered, exp_alerts: [] }
      - eval_time: 1m
        alertname: TracerMarkedFeedNotDelivered
        exp_alerts:
          - exp_labels: { severity: critical, event: final, variant: B }
            exp_annotations: { summary: Variant B of final does not reach its encoder. }

  - name: a slow encoder, and not one that is catching up or has time in hand
    interval: 10s
    input_series:
      - { series: 'tracer_encoder_speed{event="slow"}', values: 0.8+0x10 }
      - { series: 'tracer_encoder_lag_seconds{event="slow"}', values: 0+2x10 }
      - { series: 'tracer_encoder_speed{event="catching-up"}', values: 1.2+0x10 }
      - { series: 'tracer_encoder_lag_seconds{event="catching-up"}', values: 40-2x10 }
      - { series: 'tracer_encoder_speed{event="in-time"}', values: 0.97+0x10 }
      - { series: 'tracer_encoder_lag_seconds{event="in-time"}', values: 0+0x10 }
    alert_rule_test:
      - eval_time: 1m
        alertname: TracerEncoderNotKeepingUp
        exp_alerts:
          - exp_labels: { severity: critical, event: slow }
            exp_annotations: { summary: "The encoder of slow is slower than real time, and 12s behind." }

  - name: a delay that grows, and not a pirate who is far behind
    interval: 10s
    input_series:
      - { series: 'tracer_watcher_largest_delay_seconds{instance="overloaded"}', values: 10+3x60 }
      - { series: 'tracer_watcher_largest_delay_seconds{instance="late-pirate"}', values: 10+0x11 240+0x48 }
    promql_expr_test:
      - expr: count by (instance) (max_over_time(ALERTS{alertname="TracerWatcherFallingBehind", alertstate="firing"}[10m]))
        eval_time: 10m
        exp_samples: [{ labels: '{instance="overloaded"}', value: 1 }]

  - name: a spare that is not ready, and not one that is, or one whose match has ended
    interval: 10s
    input_series:
      - { series: 'tracer_origin_failover_ready{event="alone"}', values: 0+0x12 }
      - { series: 'tracer_origin_failover_ready{event="covered"}', values: 1+0x12 }
      - { series: 'tracer_origin_failover_ready{event="over"}', values: 0+0x12 }
      - { series: 'tracer_match_ended{event="over"}', values: 1+0x12 }
    alert_rule_test:
      - eval_time: 2m
        alertname: TracerNoSpareReady
        exp_alerts:
          - exp_labels: { severity: warning, event: alone }
            exp_annotations: { summary: "The origin of alone has no second packager that could take over." }
