# Prometheus alert rules for a safemesh fleet. List this file under `rule_files`, and scrape the
# coordinator's /metrics in a job named safemesh.
groups:
  - name: safemesh
    rules:
      - alert: SafemeshLimitBroken
        expr: safemesh_violations_total > 0
        labels: {severity: critical}
        annotations:
          summary: "A limit was broken {{ $value }} time(s) in this run"
      - alert: SafemeshOutsideSafeSet
        expr: increase(safemesh_events_total{kind="outside"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The state was outside the safe set in the last five minutes"
      - alert: SafemeshGuaranteeVoid
        expr: safemesh_guaranteed_now == 0 or increase(safemesh_void_steps_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The guarantee is void, or was in the last five minutes"
      - alert: SafemeshProcessDown
        expr: safemesh_up == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.process }} is dead, hung or cut off"
      - alert: SafemeshCoordinatorDown
        expr: up{job="safemesh"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "The coordinator does not answer, so nothing is known of the fleet"
      - alert: SafemeshLinkDown
        expr: safemesh_link_up == 0 and on (instance, process) safemesh_up == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.process }} to {{ $labels.peer }} is down"
      - alert: SafemeshRecordsLost
        expr: safemesh_dropped_total{cause="records lost"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.process }} lost records: is its disk full?"
