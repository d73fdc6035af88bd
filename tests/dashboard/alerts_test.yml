rule_files: [../../docker/alerts.yml]
tests:
  - name: Each alert fires once for two replicas, and only when it has lasted
    interval: 1m
    input_series:
      - {series: 'mecbo_alert{job="m", instance="a", deployment="cell", code="failing"}', values: 1+0x20}
      - {series: 'mecbo_alert{job="m", instance="b", deployment="cell", code="failing"}', values: 1+0x20}
      - {series: 'mecbo_alert{job="m", instance="a", deployment="blip", code="failing"}', values: 1 stale}
      - {series: 'mecbo_alert{job="m", instance="a", deployment="slow", code="budget"}', values: 1+0x20}
      - {series: 'mecbo_alert{job="m", instance="a", deployment="bold", code="guardrail"}', values: 1+0x20}
      - {series: 'mecbo_alert{job="m", instance="a", deployment="mute", code="silent"}', values: 1+0x20}
      - {series: 'mecbo_saving_ratio{job="m", instance="a", deployment="dear", bound="high"}', values: -0.1+0x20}
      - {series: 'mecbo_saving_ratio{job="m", instance="a", deployment="unsure", bound="estimate"}', values: -0.1+0x20}
      - {series: 'mecbo_saving_ratio{job="m", instance="a", deployment="unsure", bound="high"}', values: 0.1+0x20}
      - {series: 'mecbo_store_up{job="m", instance="a"}', values: 1+0x20}
      - {series: 'mecbo_store_up{job="m", instance="b"}', values: 0+0x20}
    alert_rule_test:
      - {eval_time: 1m, alertname: MecboTargetFailing}
      - {eval_time: 9m, alertname: MecboBudgetBroken}
      - eval_time: 3m
        alertname: MecboTargetFailing
        exp_alerts:
          - exp_labels: {job: m, deployment: cell, severity: warning}
            exp_annotations: {summary: "A target of cell is failing. The deployment's page names it."}
      - eval_time: 11m
        alertname: MecboBudgetBroken
        exp_alerts:
          - exp_labels: {job: m, deployment: slow, severity: warning}
            exp_annotations: {summary: slow is not keeping a budget.}
      - eval_time: 11m
        alertname: MecboGuardrailOverspent
        exp_alerts:
          - exp_labels: {job: m, deployment: bold, severity: critical}
            exp_annotations: {summary: bold has cost more above its baseline than its guardrail allows.}
      - eval_time: 11m
        alertname: MecboFeedbackMissing
        exp_alerts:
          - exp_labels: {job: m, deployment: mute, severity: critical}
            exp_annotations: {summary: "mute gets no feedback, so it cannot learn."}
      - eval_time: 11m
        alertname: MecboWorseThanBaseline
        exp_alerts:
          - exp_labels: {job: m, deployment: dear, severity: critical}
            exp_annotations: {summary: "dear costs more than its baseline. `mecbo pause` plays the baseline."}
      - eval_time: 11m
        alertname: MecboStoreUnreadable
        exp_alerts:
          - exp_labels: {job: m, instance: b, severity: critical}
            exp_annotations: {summary: b cannot read its store.}
