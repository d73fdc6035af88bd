# Prometheus alert rules for mecbo. Name this file under `rule_files`.
# Replicas of one database report alike, so `max` makes one alert of them.
groups:
  - name: mecbo
    rules:
      - alert: MecboTargetFailing
        expr: max by (job, deployment) (mecbo_alert{code="failing"})
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A target of {{ $labels.deployment }} is failing. The deployment's page names it."
      - alert: MecboBudgetBroken
        expr: max by (job, deployment) (mecbo_alert{code="budget"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.deployment }} is not keeping a budget."
      - alert: MecboGuardrailOverspent
        expr: max by (job, deployment) (mecbo_alert{code="guardrail"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.deployment }} has cost more above its baseline than its guardrail allows."
      - alert: MecboFeedbackMissing
        expr: max by (job, deployment) (mecbo_alert{code="silent"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.deployment }} gets no feedback, so it cannot learn."
      - alert: MecboWorseThanBaseline
        expr: max by (job, deployment) (mecbo_saving_ratio{bound="high"}) < 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.deployment }} costs more than its baseline. `mecbo pause` plays the baseline."
      # The rules above are blind while this one fires.
      - alert: MecboStoreUnreadable
        expr: mecbo_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its store."
