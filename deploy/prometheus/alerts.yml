# docs/operating/operations.md has a runbook entry for each. Test with: promtool test rules alerts.test.yml
groups:
  - name: tracer
    rules:
      - alert: TracerDown
        # A scrape by Kubernetes annotation has another job name, so match it by the pod's label.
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
      # The remaining alerts are the conditions that the console shows under "Needs you now". The service decides when they hold.
      - alert: TracerStreamStalled
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerStreamStalled"})
        labels: { severity: critical }
        annotations:
          summary: "The stream of {{ $labels.event }} has no new segments."
      - alert: TracerStreamUnmarked
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerStreamUnmarked"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Every viewer of {{ $labels.event }} is getting the same variant."
      - alert: TracerVariantLost
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerVariantLost"})
        for: 15s
        labels: { severity: warning }
        annotations:
          summary: "The stream of {{ $labels.event }} lacks a variant, so pirates take longer to catch."
      - alert: TracerEnrolmentStopped
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerEnrolmentStopped"})
        labels: { severity: critical }
        annotations:
          summary: "Event {{ $labels.event }} turns new users away after a restore or a loss of data."
      - alert: TracerSuspectsWaiting
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerSuspectsWaiting"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Suspects in {{ $labels.event }} are waiting for a decision."
      - alert: TracerNoticesStuck
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerNoticesStuck"})
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.destination }} refuses notices of {{ $labels.event }}."
      - alert: TracerUndeliveredDisconnects
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerUndeliveredDisconnects"})
        for: 20s
        labels: { severity: critical }
        annotations:
          summary: "Notices of {{ $labels.event }} are not reaching {{ $labels.destination }}."
      - alert: TracerNoEdge
        expr: max by (event) (tracer_condition{condition="TracerNoEdge"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "No edge is running for {{ $labels.event }}."
      - alert: TracerEdgeHasWrongKeys
        expr: max by (event, edge) (tracer_condition{condition="TracerEdgeHasWrongKeys"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.edge }} refuses the tokens that the service issues."
      - alert: TracerEdgeDown
        expr: max by (event, edge) (tracer_condition{condition="TracerEdgeDown"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.edge }} has stopped reporting."
      - alert: TracerEdgeStale
        expr: max by (event, edge) (tracer_condition{condition="TracerEdgeStale"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.edge }} cannot refresh the revocation list of {{ $labels.event }}."
      - alert: TracerSourceUnwatched
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerSourceUnwatched"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "No watcher is reading source {{ $labels.feed }} of {{ $labels.event }}."
      - alert: TracerWatcherLacksKey
        expr: max by (event) (tracer_condition{condition="TracerWatcherLacksKey"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "A watcher cannot decrypt the video of {{ $labels.event }}. The console names the key."
      - alert: TracerDrillFailed
        expr: max by (event) (tracer_condition{condition="TracerDrillFailed"})
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "The last drill of {{ $labels.event }} failed, so a pirate may not be caught. The console names the link."

      - alert: TracerFeedHasNoOwner
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerFeedHasNoOwner"})
        for: 10s
        labels: { severity: critical }
        annotations:
          summary: "No replica is tracing feed {{ $labels.feed }} of {{ $labels.event }}."
      - alert: TracerFeedOnlyDiscards
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerFeedOnlyDiscards"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} gets detections and scores none."
      - alert: TracerFeedHasNoSignal
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerFeedHasNoSignal"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} shows no trace of the event's code."
      - alert: TracerDetectorOutOfStep
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerDetectorOutOfStep"})
        labels: { severity: warning }
        annotations:
          summary: "The detector of feed {{ $labels.feed }} of {{ $labels.event }} has an offset, or variants swapped."
      - alert: TracerBacklog
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerBacklog"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} is falling behind."
      - alert: TracerFeedFarBehind
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerFeedFarBehind"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} is far behind the head."
      - alert: TracerDetectorSilent
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerDetectorSilent"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Feed {{ $labels.feed }} of {{ $labels.event }} has gone silent, and no cut-off explains it."
      - alert: TracerBrokerSessionLost
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerBrokerSessionLost"})
        labels: { severity: critical }
        annotations:
          summary: "The broker has lost the service's session, and any detections that were queued in it."
      - alert: TracerDetectionsRejected
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerDetectionsRejected"})
        labels: { severity: warning }
        annotations:
          summary: "Detections are being refused: {{ $labels.reason }}."
      - alert: TracerConflictingSymbols
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerConflictingSymbols"})
        labels: { severity: warning }
        annotations:
          summary: "Detectors of {{ $labels.event }} contradict each other."
      - alert: TracerImplausibleJump
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerImplausibleJump"})
        labels: { severity: warning }
        annotations:
          summary: "A head or a segment number has jumped."
      - alert: TracerSendingAfterTheEnd
        expr: max by (event, feed, destination, reason) (tracer_condition{condition="TracerSendingAfterTheEnd"})
        labels: { severity: info }
        annotations:
          summary: "A detector still sends to {{ $labels.event }}, which is closed, or to a retired feed of it."
      - alert: TracerCapacityRunningOut
        # Do not alert for an event that is full but whose roster is no longer growing.
        expr: >-
          max by (event, feed, destination, reason) (tracer_condition{condition="TracerCapacityRunningOut"})
          and on (event) (delta(tracer_enrolled_users[10m]) > 0 or tracer_feeds / tracer_max_feeds >= 0.9)
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Event {{ $labels.event }} has little room left for users or feeds."
