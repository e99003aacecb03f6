# docs/operating/operations.md has a runbook entry for each. Test with: promtool test rules video_alerts.test.yml
groups:
  - name: tracer-video
    rules:
      - alert: TracerVideoPartDown
        expr: up{job="tracer-video"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.part }} at {{ $labels.instance }} does not answer."
      - alert: TracerEncoderHasNoSource
        expr: tracer_encoder_source_missing == 1 unless on (event) tracer_match_ended == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "The encoder of {{ $labels.event }} gets nothing from its source."
      - alert: TracerMarkedFeedNotDelivered
        expr: tracer_encoder_destination_down == 1 unless on (event) tracer_match_ended == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Variant {{ $labels.variant }} of {{ $labels.event }} does not reach its encoder."
      - alert: TracerEncoderNotKeepingUp
        # The same test as for the encoder's own warning. An encoder that is late but catching up needs no action.
        expr: tracer_encoder_lag_seconds > 3 and tracer_encoder_speed < 0.98
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The encoder of {{ $labels.event }} is slower than real time, and {{ $value | humanizeDuration }} behind."
      - alert: TracerNoSpareReady
        expr: tracer_origin_failover_ready == 0 unless on (event) tracer_match_ended == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The origin of {{ $labels.event }} has no second packager that could take over."
      - alert: TracerWatcherFallingBehind
        # The delay includes the pirate's own, so only growth counts. `for` is long enough to ignore the one-off jump
        # when a pirate with a longer delay is added.
        expr: deriv(tracer_watcher_largest_delay_seconds[2m]) > 0.1
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "The watcher at {{ $labels.instance }} reads a source more slowly than it plays."
