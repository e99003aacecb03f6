# docs/operations.md has a runbook entry for each. Test with: promtool test rules alerts.test.yml
groups:
  - name: tracer
    rules:
      - alert: TracerDown
        # A scrape by Kubernetes annotation has a job of its own, and the pod's label.
        expr: >-
          (up{job="tracer"} or up{app="tracer"}) == 0
          or absent(up{job="tracer"} or up{app="tracer"})
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ with $labels.instance }}Replica {{ . }} does not answer.{{ else }}No replica is being scraped.{{ end }}"
      - alert: TracerNotConnected
        expr: tracer_connected == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Replica {{ $labels.instance }} has lost {{ $labels.peer }}."
      - alert: TracerDetectorSilent
        expr: time() - max by (event, feed) (tracer_last_detection_timestamp_seconds) > 60
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} has gone silent."
      - alert: TracerBacklog
        expr: max by (event, feed) (tracer_backlog_detections) > 30
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} is falling behind."
      - alert: TracerUndeliveredDisconnects
        expr: max by (event, destination) (tracer_undelivered_notices) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Notices of {{ $labels.event }} are not reaching {{ $labels.destination }}."
      - alert: TracerFeedHasNoOwner
        expr: max by (event, feed) (tracer_feed_owned) == 0
        for: 20s
        labels: { severity: critical }
        annotations:
          summary: "No replica is tracing feed {{ $labels.feed }} of {{ $labels.event }}."
      - alert: TracerFeedOnlyDiscards
        expr: >-
          max by (event, feed) (delta(tracer_discarded_detections[1m])) > 0
          and max by (event, feed) (delta(tracer_scored_detections[1m])) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} gets detections and scores none."
      - alert: TracerFeedHasNoSignal
        expr: max by (event, feed) (tracer_signal_absent) == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} shows no trace of the event's code."
      - alert: TracerStreamUnmarked
        expr: max by (event) (tracer_stream_unmarked) == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Every viewer of {{ $labels.event }} is getting the same variant."
      - alert: TracerEnrolmentStopped
        expr: max by (event) (tracer_enrolment_stopped) == 1
        labels: { severity: critical }
        annotations:
          summary: "Event {{ $labels.event }} turns new users away after a restore or a loss of data."
      - alert: TracerCapacityRunningOut
        # A roster that has filled its event and stays as it is needs nobody.
        expr: >-
          max by (event) (tracer_enrolled_users / tracer_max_users >= 0.9 and delta(tracer_enrolled_users[10m]) > 0)
          or max by (event) (tracer_feeds / tracer_max_feeds >= 0.9)
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Event {{ $labels.event }} has little room left for users or feeds."
      - alert: TracerDetectorOutOfStep
        expr: max by (event, feed) (abs(tracer_signal_offset) + tracer_signal_swapped) > 0
        labels: { severity: warning }
        annotations:
          summary: "The detector of feed {{ $labels.feed }} of {{ $labels.event }} has an offset, or A and B swapped."
      - alert: TracerImplausibleJump
        expr: sum(increase(tracer_rejected_total{reason="implausible_jump"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "A head or a segment number has jumped."
      - alert: TracerBrokerSessionLost
        # A replica may find the loss as it starts, and increase() misses a count that precedes the first scrape.
        expr: >-
          count(increase(tracer_rejected_total{reason="lost_session"}[15m]) > 0
          or (tracer_rejected_total{reason="lost_session"} > 0 unless tracer_rejected_total{reason="lost_session"} offset 15m))
        labels: { severity: critical }
        annotations:
          summary: "The broker has lost the tracer's session, and any detections that were queued in it."
      - alert: TracerConflictingSymbols
        expr: sum by (event) (increase(tracer_detections_total{outcome="conflict"}[5m])) > 3
        labels: { severity: warning }
        annotations:
          summary: "Detectors of {{ $labels.event }} contradict each other."
      - alert: TracerDetectionsRejected
        expr: sum by (reason) (increase(tracer_rejected_total{reason!~"conflict|closed_event|retired_feed|implausible_jump|lost_session"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Detections are being refused: {{ $labels.reason }}."
