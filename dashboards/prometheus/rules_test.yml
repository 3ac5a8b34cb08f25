# promtool test rules rules_test.yml
#
# Most checks list every firing alert through ALERTS, so each also shows that
# the other rules stay quiet. "a+bxn" is n+1 samples from a in steps of b.
rule_files: [rules.yml]
evaluation_interval: 5s

tests:
  - name: a healthy service with no traffic is quiet
    interval: 1m
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+0x90}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0x90}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0.5x90}
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0x90}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", stage="load", command="cart"}', values: 0+0x90}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="error"}', values: 0x90}
      - {series: 'lifecycle_spans_exported_total{job="web", instance="a"}', values: 0+0x90}
      - {series: 'lifecycle_spans_lost_total{job="web", instance="a", reason="export_failed"}', values: 0x90}
      - {series: 'lifecycle_line_failures_total{job="web", instance="a", line="customer", outcome="error"}', values: 0x90}
    promql_expr_test:
      - {eval_time: 90m, expr: 'count_over_time(ALERTS{alertstate="firing"}[90m])', exp_samples: []}

  - name: a busy service with no errors is quiet, across a restart too
    # It misses one scrape, and its counters start again.
    interval: 30s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+150x80 stale 0+150x80}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0x80 stale 0x80}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0.5x80 stale 0.5x80}
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0x80 stale 0x80}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", stage="load", command="cart"}', values: 0+150x80 stale 0+150x80}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="error"}', values: 0x80 stale 0x80}
      - {series: 'lifecycle_spans_exported_total{job="web", instance="a"}', values: 0+150x80 stale 0+150x80}
      - {series: 'lifecycle_spans_lost_total{job="web", instance="a", reason="export_failed"}', values: 0x80 stale 0x80}
      - {series: 'lifecycle_line_failures_total{job="web", instance="a", line="customer", outcome="error"}', values: 0x80 stale 0x80}
    promql_expr_test:
      - {eval_time: 80m, expr: 'count_over_time(ALERTS{alertstate="firing"}[80m])', exp_samples: []}

  - name: a stage turns slow at 5m and is mended at 10m
    # Five runs a second. Another stage's blocking time must not take the blame.
    interval: 5s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+25x180}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0x60 25+25x59 1500x60}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0.5x180}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", stage="load", module="ads", command="banner"}', values: 0x60 20+20x59 1200x60}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", stage="load", command="cart"}', values: 0+1x180}
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="render"}', values: 0+25x180}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="render"}', values: 0x180}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", stage="render", command="handler"}', values: 0+99x180}
    promql_expr_test:
      - {eval_time: 5m45s, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - eval_time: 6m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudget", severity="critical", job="web", line="customer", stage="load"}'}
      - eval_time: 11m30s
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudget", severity="critical", job="web", line="customer", stage="load"}'}
      - {eval_time: 11m40s, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 8m
        alertname: StagelineStageOverBudget
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer, stage: load}
            exp_annotations:
              summary: Stage load of web is over its budget
              description: At least 100% of its runs on line customer broke the budget in the last 2 minutes. Command ads/banner held it up most.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=load&viewPanel=5
              traces_url: http://localhost:16686/search?service=web&operation=load&lookback=1h&limit=20&minDuration=0.500s
              runbook: docs/alerts.md#stagelinestageoverbudget

  - name: three runs in five turn slow at 5m, and the alert fires within 90s
    interval: 5s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+25x90}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0x60 15+15x29}
    promql_expr_test:
      - eval_time: 6m15s
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudget", severity="critical", job="web", line="customer", stage="load"}'}

  - name: one slow replica of three makes one alert, whatever the routes
    # Only single pages have budgets here, so there is no budget gauge.
    interval: 15s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load", route="/a"}', values: 0+15x20}
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load", route="/b"}', values: 0+15x20}
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="b", line="customer", stage="load", route="/a"}', values: 0+30x20}
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="c", line="customer", stage="load", route="/a"}', values: 0+30x20}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0+30x20}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="b", line="customer", stage="load"}', values: 0x20}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="c", line="customer", stage="load"}', values: 0x20}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", stage="load", command="handler"}', values: 0+9x20}
    promql_expr_test:
      - eval_time: 5m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudget", severity="critical", job="web", line="customer", stage="load"}'}
    alert_rule_test:
      - eval_time: 5m
        alertname: StagelineStageOverBudget
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer, stage: load}
            exp_annotations:
              summary: Stage load of web is over its budget
              description: At least 33.33% of its runs on line customer broke the budget in the last 2 minutes. Command handler held it up most.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=load&viewPanel=5
              traces_url: http://localhost:16686/search?service=web&operation=load&lookback=1h&limit=20&minDuration=0.000s
              runbook: docs/alerts.md#stagelinestageoverbudget

  - name: a slow stage is seen at a scrape a minute, and a restart does not resolve it
    interval: 1m
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+300x5 300+300x5}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0+300x5 300+300x5}
    promql_expr_test:
      - eval_time: 3m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudget", severity="critical", job="web", line="customer", stage="load"}'}
      - eval_time: 6m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudget", severity="critical", job="web", line="customer", stage="load"}'}
      - eval_time: 7m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudget", severity="critical", job="web", line="customer", stage="load"}'}

  - name: a few slow runs at low traffic are quiet
    interval: 1m
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+2x8 16x80}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0+2x8 16x80}
    promql_expr_test:
      - {eval_time: 80m, expr: 'count_over_time(ALERTS{alertstate="firing"}[80m])', exp_samples: []}

  - name: a slow spell of 20s is quiet
    interval: 5s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+25x400}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0x120 25+25x3 100x276}
    promql_expr_test:
      - {eval_time: 33m, expr: 'count_over_time(ALERTS{alertstate="firing"}[33m])', exp_samples: []}

  - name: one run in ten is slow until 90m
    interval: 1m
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+300x110}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0+30x90 2700x20}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0.25x110}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", stage="load", command="cart"}', values: 0+30x110}
    promql_expr_test:
      - {eval_time: 15m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - eval_time: 20m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudgetSlowBurn", severity="warning", job="web", line="customer", stage="load"}'}
      - eval_time: 90m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageOverBudgetSlowBurn", severity="warning", job="web", line="customer", stage="load"}'}
      - {eval_time: 97m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 70m
        alertname: StagelineStageOverBudgetSlowBurn
        exp_alerts:
          - exp_labels: {severity: warning, job: web, line: customer, stage: load}
            exp_annotations:
              summary: Stage load of web is over its budget
              description: At least 10% of its runs on line customer broke the budget in the last hour. Command cart held it up most.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=load&viewPanel=5
              traces_url: http://localhost:16686/search?service=web&operation=load&lookback=1h&limit=20&minDuration=0.250s
              runbook: docs/alerts.md#stagelinestageoverbudgetslowburn

  - name: one slow run in twenty-five is quiet
    interval: 1m
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+300x90}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0+12x90}
    promql_expr_test:
      - {eval_time: 90m, expr: 'count_over_time(ALERTS{alertstate="firing"}[90m])', exp_samples: []}

  - name: a command fails on one replica of two from 5m to 15m
    interval: 15s
    input_series:
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", stage="load", command="cart", module="basket"}', values: 0+50x90}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="b", line="customer", stage="load", command="cart", module="basket"}', values: 0+50x90}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="timeout", module="basket"}', values: 0x20 20+20x39 800x30}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="panic", module="basket"}', values: 0x20 5+5x39 200x30}
      - {series: 'lifecycle_command_failures_total{job="web", instance="b", line="customer", stage="load", command="cart", outcome="error", module="basket"}', values: 0x90}
    promql_expr_test:
      - {eval_time: 6m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - eval_time: 7m30s
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineCommandFailing", severity="critical", job="web", line="customer", stage="load", module="basket", command="cart"}'}
      - {eval_time: 20m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 12m
        alertname: StagelineCommandFailing
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer, stage: load, module: basket, command: cart}
            exp_annotations:
              summary: Command basket/cart of web is failing
              description: 25% of its runs in stage load of line customer failed in the last 5 minutes. The commonest outcome is timeout.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=load&viewPanel=9
              traces_url: http://localhost:16686/search?service=web&operation=cart&lookback=1h&limit=20&tags=%7B%22lifecycle.outcome%22%3A%22timeout%22%7D
              runbook: docs/alerts.md#stagelinecommandfailing

  - name: the very first failure after a restart is seen
    interval: 15s
    input_series:
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", stage="load", command="cart"}', values: 900x20 stale 0 0 1x30}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="error"}', values: 7x20 stale 0 0 1x30}
    promql_expr_test:
      - {eval_time: 5m45s, expr: 'count_over_time(ALERTS{alertstate="firing"}[5m45s])', exp_samples: []}
      - eval_time: 7m15s
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineCommandFailing", severity="critical", job="web", line="customer", stage="load", command="cart"}'}
      - {eval_time: 11m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: cancellations, and one failure in a hundred, are quiet
    interval: 15s
    input_series:
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", stage="load", command="cart"}', values: 0+100x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="canceled"}', values: 0+90x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="error"}', values: 0+1x60}
    promql_expr_test:
      - {eval_time: 15m, expr: 'count_over_time(ALERTS{alertstate="firing"}[15m])', exp_samples: []}

  - name: a run hangs on one replica from 1m to 5m
    interval: 5s
    input_series:
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0x90}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0.5x90}
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="b", line="customer", stage="load"}', values: 0x12 5+5x47 0x30}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="b", line="customer", stage="load"}', values: 0.5x90}
    promql_expr_test:
      - {eval_time: 2m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - eval_time: 2m10s
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageStuck", severity="critical", job="web", line="customer", stage="load"}'}
      - {eval_time: 5m10s, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 3m
        alertname: StagelineStageStuck
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer, stage: load}
            exp_annotations:
              summary: Stage load of web is stuck
              description: A run of line customer has been in it for 2m 0s on b.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=load&viewPanel=4
              runbook: docs/alerts.md#stagelinestagestuck

  - name: a stage is not stuck while within a long budget
    interval: 5s
    input_series:
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0+5x80}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 300x80}
    promql_expr_test:
      - {eval_time: 5m25s, expr: 'count_over_time(ALERTS{alertstate="firing"}[5m25s])', exp_samples: []}
      - eval_time: 5m40s
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageStuck", severity="critical", job="web", line="customer", stage="load"}'}

  - name: a stage with no budget can be stuck
    interval: 5s
    input_series:
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0+5x30}
    promql_expr_test:
      - eval_time: 70s
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineStageStuck", severity="critical", job="web", line="customer", stage="load"}'}

  - name: slow runs that end are not stuck
    interval: 5s
    input_series:
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0+5x8 0+5x8 0+5x8 0+5x8}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0.5x35}
    promql_expr_test:
      - {eval_time: 3m, expr: 'count_over_time(ALERTS{alertstate="firing"}[3m])', exp_samples: []}

  - name: the collector is down from 5m to 20m
    interval: 15s
    input_series:
      - {series: 'lifecycle_spans_exported_total{job="web", instance="a"}', values: 0+1000x20 20000x59 21000+1000x39}
      - {series: 'lifecycle_spans_lost_total{job="web", instance="a", reason="export_failed"}', values: 0x20 900+900x59 54000x39}
      - {series: 'lifecycle_spans_lost_total{job="web", instance="a", reason="queue_full"}', values: 0x20 100+100x59 6000x39}
    promql_expr_test:
      - {eval_time: 10m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - eval_time: 11m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineSpansLost", severity="warning", job="web"}'}
      - {eval_time: 26m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 15m
        alertname: StagelineSpansLost
        exp_alerts:
          - exp_labels: {severity: warning, job: web}
            exp_annotations:
              summary: web is losing spans
              description: 100% of its spans were lost in the last 5 minutes. The commonest reason is export_failed.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=12
              runbook: docs/alerts.md#stagelinespanslost

  - name: one lost batch is quiet
    interval: 15s
    input_series:
      - {series: 'lifecycle_spans_exported_total{job="web", instance="a"}', values: 0+100x80}
      - {series: 'lifecycle_spans_lost_total{job="web", instance="a", reason="export_failed"}', values: 0x20 512x60}
    promql_expr_test:
      - {eval_time: 20m, expr: 'count_over_time(ALERTS{alertstate="firing"}[20m])', exp_samples: []}

  - name: a target that vanishes at 5m fires only the rule for that
    interval: 15s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="load"}', values: 0+75x19 stale}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="load"}', values: 0x19 stale}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0.5x19 stale}
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="customer", stage="load"}', values: 0x19 stale}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", stage="load", command="cart"}', values: 0+75x19 stale}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", stage="load", command="cart", outcome="error"}', values: 0x19 stale}
      - {series: 'lifecycle_spans_exported_total{job="web", instance="a"}', values: 0+75x19 stale}
      - {series: 'lifecycle_spans_lost_total{job="web", instance="a", reason="export_failed"}', values: 0x19 stale}
      - {series: 'lifecycle_line_failures_total{job="web", instance="a", line="customer", outcome="error"}', values: 0x19 stale}
    promql_expr_test:
      - {eval_time: 5m55s, expr: 'count_over_time(ALERTS{alertstate="firing"}[5m55s])', exp_samples: []}
      - eval_time: 6m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineServiceGone", severity="critical", job="web"}'}
      - eval_time: 30m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineServiceGone", severity="critical", job="web"}'}
      - {eval_time: 66m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 7m
        alertname: StagelineServiceGone
        exp_alerts:
          - exp_labels: {severity: critical, job: web}
            exp_annotations:
              summary: web is gone
              description: No replica reports stageline's series, though one did within the last hour. Until one does, the other alerts cannot see this service.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=11
              runbook: docs/alerts.md#stagelineservicegone

  - name: a service that comes back under another address resolves it
    interval: 15s
    input_series:
      - {series: 'lifecycle_line_failures_total{job="web", instance="a", line="customer", outcome="error"}', values: 0x19 stale}
      - {series: 'lifecycle_line_failures_total{job="web", instance="b", line="customer", outcome="error"}', values: _x40 0x10}
    promql_expr_test:
      - eval_time: 9m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineServiceGone", severity="critical", job="web"}'}
      - {eval_time: 10m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: a service that stops pushing at 5m is gone once its last sample is 5m old
    interval: 1m
    input_series:
      - {series: 'lifecycle_line_failures_total{job="web", instance="a", line="customer", outcome="error"}', values: 0x5}
    promql_expr_test:
      - {eval_time: 10m55s, expr: 'count_over_time(ALERTS{alertstate="firing"}[10m55s])', exp_samples: []}
      - eval_time: 11m
        expr: ALERTS{alertstate="firing"}
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertstate="firing", alertname="StagelineServiceGone", severity="critical", job="web"}'}

  - name: one replica of two going, and a job without stageline going down, are quiet
    interval: 15s
    input_series:
      - {series: 'lifecycle_line_failures_total{job="web", instance="a", line="customer", outcome="error"}', values: 0x60}
      - {series: 'lifecycle_line_failures_total{job="web", instance="b", line="customer", outcome="error"}', values: 0x19 stale}
      - {series: 'up{job="node", instance="a"}', values: 1x19 0x40}
    promql_expr_test:
      - {eval_time: 15m, expr: 'count_over_time(ALERTS{alertstate="firing"}[15m])', exp_samples: []}

  - name: nothing that browsers report raises an alert
    interval: 1m
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="browser:customer", stage="load"}', values: 0+300x30}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="browser:customer", stage="load"}', values: 0+300x30}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="browser:customer", stage="load", command="cart"}', values: 0+300x30}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="browser:customer", stage="load", command="cart", outcome="error"}', values: 0+300x30}
      - {series: 'lifecycle_stage_oldest_running_seconds{job="web", instance="a", line="browser:customer", stage="load"}', values: 0+60x30}
      - {series: 'lifecycle_line_failures_total{job="web", instance="a", outcome="error", line="browser:customer"}', values: 0x5 stale}
    promql_expr_test:
      - {eval_time: 30m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: []}
