# Each alert stays quiet through a blip, and fires for the one series that is in trouble.
rule_files: [alerts.yml]
evaluation_interval: 10s

tests:
  - interval: 10s
    input_series:
      - { series: 'up{job="tracer", instance="a"}', values: 1 0 1 1 1 1 0+0x10 }
      - { series: 'tracer_connected{instance="a", peer="mqtt"}', values: 1 0 1 1 1 1 0+0x10 }
      - { series: 'tracer_connected{instance="a", peer="redis"}', values: 1+0x20 }
      - { series: 'tracer_feed_owned{instance="a", event="final", feed="tv"}', values: 1 0 1 1 1 1 0+0x10 }
      - { series: 'tracer_undelivered_notices{event="final", destination="akamai"}', values: 0 2 0 0 0 0 1+0x10 }
      - { series: 'tracer_undelivered_notices{event="final", destination="mqtt"}', values: 0+0x20 }
    alert_rule_test:
      - { eval_time: 10s, alertname: TracerDown, exp_alerts: [] }
      - { eval_time: 10s, alertname: TracerNotConnected, exp_alerts: [] }
      - { eval_time: 10s, alertname: TracerFeedHasNoOwner, exp_alerts: [] }
      - { eval_time: 10s, alertname: TracerUndeliveredDisconnects, exp_alerts: [] }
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
      - eval_time: 2m
        alertname: TracerFeedHasNoOwner
        exp_alerts:
          - exp_labels: { severity: critical, event: final, feed: tv }
            exp_annotations: { summary: No replica is tracing feed tv of final. }
      - eval_time: 2m
        alertname: TracerUndeliveredDisconnects
        exp_alerts:
          - exp_labels: { severity: critical, event: final, destination: akamai }
            exp_annotations: { summary: Notices of final are not reaching akamai. }

  - interval: 10s
    input_series:
      - { series: 'tracer_last_detection_timestamp_seconds{event="final", feed="tv"}', values: 0+10x6 60+0x30 }
      - { series: 'tracer_last_detection_timestamp_seconds{event="final", feed="lively"}', values: 0+10x40 }
      - { series: 'tracer_backlog_detections{instance="a", event="final", feed="tv"}', values: 0 900 0 0 0 0 40+5x30 }
      - { series: 'tracer_backlog_detections{instance="b", event="final", feed="tv"}', values: 0 900 0 0 0 0 40+5x30 }
      - { series: 'tracer_detections_total{event="final", outcome="conflict"}', values: 0 1 1 1 1 1 1+1x30 }
      - { series: 'tracer_detections_total{event="calm", outcome="duplicate"}', values: 0+50x40 }
      - { series: 'tracer_rejected_total{reason="too_many_feeds"}', values: 0+0x8 1+0x30 }
      - { series: 'tracer_rejected_total{reason="closed_event"}', values: 0+5x40 }
    alert_rule_test:
      - { eval_time: 2m, alertname: TracerDetectorSilent, exp_alerts: [] }
      - { eval_time: 10s, alertname: TracerBacklog, exp_alerts: [] }
      - { eval_time: 50s, alertname: TracerConflictingSymbols, exp_alerts: [] }
      - { eval_time: 50s, alertname: TracerDetectionsRejected, exp_alerts: [] }
      - eval_time: 4m
        alertname: TracerDetectorSilent
        exp_alerts:
          - exp_labels: { severity: warning, event: final, feed: tv }
            exp_annotations: { summary: Feed tv of final has gone silent. }
      - eval_time: 4m
        alertname: TracerBacklog
        exp_alerts:
          - exp_labels: { severity: warning, event: final, feed: tv }
            exp_annotations: { summary: Feed tv of final is falling behind. }
      - eval_time: 4m
        alertname: TracerConflictingSymbols
        exp_alerts:
          - exp_labels: { severity: warning, event: final }
            exp_annotations: { summary: Detectors of final contradict each other. }
      - eval_time: 4m
        alertname: TracerDetectionsRejected
        exp_alerts:
          - exp_labels: { severity: warning, reason: too_many_feeds }
            exp_annotations: { summary: "Detections are being refused: too_many_feeds." }

  - interval: 10s
    input_series:
      - { series: 'tracer_scored_detections{event="final", feed="stuck"}', values: 0+5x6 30+0x40 }
      - { series: 'tracer_discarded_detections{event="final", feed="stuck"}', values: 0+0x6 5+5x40 }
      - { series: 'tracer_scored_detections{event="final", feed="just caught"}', values: 0+5x6 30+0x8 35+5x30 }
      - { series: 'tracer_discarded_detections{event="final", feed="just caught"}', values: 0+0x6 5+5x8 45+0x30 }
      - { series: 'tracer_scored_detections{event="final", feed="ended"}', values: 30+0x50 }
      - { series: 'tracer_discarded_detections{event="final", feed="ended"}', values: 9+0x50 }
      - { series: 'tracer_rejected_total{reason="implausible_jump"}', values: 0+0x12 1+0x30 }
    alert_rule_test:
      - { eval_time: 3m, alertname: TracerFeedOnlyDiscards, exp_alerts: [] }
      - { eval_time: 1m, alertname: TracerImplausibleJump, exp_alerts: [] }
      - eval_time: 5m
        alertname: TracerFeedOnlyDiscards
        exp_alerts:
          - exp_labels: { severity: critical, event: final, feed: stuck }
            exp_annotations: { summary: Feed stuck of final gets detections and scores none. }
      - eval_time: 5m
        alertname: TracerImplausibleJump
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: A head or a segment number has jumped. }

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
      - { series: 'tracer_signal_absent{instance="a", event="final", feed="blank"}', values: 0 1 0 0 0 0 1+0x20 }
      - { series: 'tracer_signal_absent{instance="b", event="final", feed="blank"}', values: 0 1 0 0 0 0 1+0x20 }
      - { series: 'tracer_signal_offset{event="final", feed="behind"}', values: 0+0x6 -1+0x20 }
      - { series: 'tracer_signal_swapped{event="final", feed="behind"}', values: 0+0x6 1+0x20 }
      - { series: 'tracer_signal_offset{event="final", feed="tv"}', values: 0+0x30 }
      - { series: 'tracer_signal_swapped{event="final", feed="tv"}', values: 0+0x30 }
    alert_rule_test:
      - { eval_time: 10s, alertname: TracerFeedHasNoSignal, exp_alerts: [] }
      - { eval_time: 1m, alertname: TracerDetectorOutOfStep, exp_alerts: [] }
      - eval_time: 3m
        alertname: TracerFeedHasNoSignal
        exp_alerts:
          - exp_labels: { severity: warning, event: final, feed: blank }
            exp_annotations: { summary: Feed blank of final shows no trace of the event's code. }
      - eval_time: 3m
        alertname: TracerDetectorOutOfStep
        exp_alerts:
          - exp_labels: { severity: warning, event: final, feed: behind }
            exp_annotations: { summary: "The detector of feed behind of final has an offset, or A and B swapped." }

  - interval: 10s
    input_series:
      - { series: 'tracer_stream_unmarked{event="final"}', values: 0 1 0 0 1+0x90 }
      - { series: 'tracer_enrolled_users{event="final"}', values: 800+1x150 }
      - { series: 'tracer_max_users{event="final"}', values: 1000+0x150 }
      - { series: 'tracer_enrolled_users{event="exact"}', values: 1000+0x150 }
      - { series: 'tracer_max_users{event="exact"}', values: 1000+0x150 }
      - { series: 'tracer_feeds{event="busy"}', values: 14+0x90 15+0x60 }
      - { series: 'tracer_max_feeds{event="busy"}', values: 16+0x150 }
    alert_rule_test:
      - { eval_time: 20s, alertname: TracerStreamUnmarked, exp_alerts: [] }
      - eval_time: 3m
        alertname: TracerStreamUnmarked
        exp_alerts:
          - exp_labels: { severity: critical, event: final }
            exp_annotations: { summary: Every viewer of final is getting the same variant. }
      - { eval_time: 10m, alertname: TracerCapacityRunningOut, exp_alerts: [] }
      - eval_time: 20m
        alertname: TracerCapacityRunningOut
        exp_alerts:
          - exp_labels: { severity: warning, event: final }
            exp_annotations: { summary: Event final has little room left for users or feeds. }
          - exp_labels: { severity: warning, event: busy }
            exp_annotations: { summary: Event busy has little room left for users or feeds. }

  - interval: 1m
    input_series:
      - { series: 'tracer_rejected_total{instance="old", reason="lost_session"}', values: 0+0x4 1+0x60 }
      - { series: 'tracer_rejected_total{instance="new", reason="lost_session"}', values: _x40 1+0x20 }
    alert_rule_test:
      - { eval_time: 3m, alertname: TracerBrokerSessionLost, exp_alerts: [] }
      - { eval_time: 6m, alertname: TracerDetectionsRejected, exp_alerts: [] }
      - { eval_time: 30m, alertname: TracerBrokerSessionLost, exp_alerts: [] }
      - eval_time: 6m
        alertname: TracerBrokerSessionLost
        exp_alerts: &session-lost
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "The broker has lost the tracer's session, and any detections that were queued in it." }
      - { eval_time: 42m, alertname: TracerBrokerSessionLost, exp_alerts: *session-lost }

  - interval: 1m
    input_series:
      - { series: 'tracer_enrolment_stopped{event="final"}', values: 0 0 1 1 }
      - { series: 'tracer_enrolment_stopped{event="other"}', values: 0 0 0 0 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TracerEnrolmentStopped, exp_alerts: [] }
      - eval_time: 3m
        alertname: TracerEnrolmentStopped
        exp_alerts:
          - exp_labels: { severity: critical, event: final }
            exp_annotations: { summary: Event final turns new users away after a restore or a loss of data. }
