# Prometheus rules. They expect each service's --http address in a job that is named after its binary.
groups:
  - name: talkburst
    rules:
      - alert: TalkburstServiceDown
        expr: up{job=~"talkburst.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} does not answer"
      - alert: TalkburstNotReady
        expr: talkburst_ready == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} is not ready; /readyz says what it waits for"
      - alert: TalkburstCongestion
        expr: sum by (instance, reason) (rate(talkburst_relay_packets_dropped_total{reason=~"congestion|send_failed|owner_behind"}[5m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The relay at {{ $labels.instance }} drops packets ({{ $labels.reason }})"
      - alert: TalkburstApiFailing
        expr: >
          sum(rate(talkburst_api_call_duration_seconds_count{status=~"Unavailable|DeadlineExceeded|Internal|DataLoss"}[5m]))
          / sum(rate(talkburst_api_call_duration_seconds_count[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "More than 5% of API calls fail on the server's side"
      - alert: TalkburstRecordingsLost
        expr: increase(talkburst_recorder_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The PoC Box at {{ $labels.instance }} could not store a burst; `talkburst recording list` says why"
