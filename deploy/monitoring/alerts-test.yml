# promtool test rules deploy/monitoring/alerts-test.yml
rule_files: [alerts.yml]
tests:
  - name: a short wait raises no alert, and a long one does
    interval: 15s
    input_series:
      - {series: 'talkburst_ready{job="talkburst-controlling",instance="a"}', values: 1 0 1x18}
      - {series: 'talkburst_ready{job="talkburst-controlling",instance="b"}', values: 1x8 0x12}
    alert_rule_test:
      - {eval_time: 2m, alertname: TalkburstNotReady, exp_alerts: []}
      - eval_time: 4m
        alertname: TalkburstNotReady
        exp_alerts:
          - exp_labels: {severity: critical, job: talkburst-controlling, instance: b}
            exp_annotations: {summary: talkburst-controlling at b is not ready; /readyz says what it waits for}
  - name: talking without permission is no congestion
    interval: 15s
    input_series:
      - {series: 'talkburst_relay_packets_dropped_total{instance="r",reason="no_permission"}', values: 0+50x20}
      - {series: 'talkburst_relay_packets_dropped_total{instance="r",reason="congestion"}', values: 0+50x20}
    alert_rule_test:
      - eval_time: 4m
        alertname: TalkburstCongestion
        exp_alerts:
          - exp_labels: {severity: warning, instance: r, reason: congestion}
            exp_annotations: {summary: The relay at r drops packets (congestion)}
