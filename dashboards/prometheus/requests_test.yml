# promtool test rules requests_test.yml
#
# The cases for routes, causes, server errors, clean-ups and the backlog, written
# as those in rules_test.yml are. "_xn" is n scrapes in which a series is absent.
rule_files: [rules.yml]
evaluation_interval: 15s

tests:
  - name: a route with 1% of the traffic is slow from 5m to 10m
    # Another route and clear lose more time, and must not take the blame.
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+1485x61}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/report/{id}"}', values: 0+15x61}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/report/{id}"}', values: _x21 15+15x19 300x20}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/report/{id}"}', values: _x21 15+15x19 300x20}
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+1500x61}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="generate_page"}', values: 0x20 15+15x19 300x20}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/"}', values: 0+3x61}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/"}', values: 0+90x61}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/report/{id}", stage="generate_page", kind="lock", cause="main.total"}', values: _x21 15+15x19 300x20}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/report/{id}", stage="generate_page", kind="cpu", cause="main.draw"}', values: 0+1x61}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/", stage="generate_page", kind="cpu", cause="main.home"}', values: 0+90x61}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/report/{id}", stage="clear", kind="sleep", cause="main.audit"}', values: 0+90x61}
    promql_expr_test:
      - {eval_time: 6m15s, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - {eval_time: 6m45s, expr: 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: [{value: 1, labels: '{alertname="StagelineRouteOverBudget"}'}]}
      - {eval_time: 12m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - {eval_time: 15m, expr: 'group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[15m]))', exp_samples: [{value: 1, labels: '{alertname="StagelineRouteOverBudget"}'}]}
    alert_rule_test:
      - eval_time: 8m
        alertname: StagelineRouteOverBudget
        exp_alerts:
          - exp_labels: {severity: warning, job: web, line: customer}
            exp_annotations:
              summary: A route of web is over its budget
              description: Over 20% of the requests to /report/{id} on line customer broke a budget in the last 2 minutes. The largest known cause is main.total (lock).
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=14
              traces_url: http://localhost:16686/search?service=web&lookback=1h&limit=20&tags=%7B%22lifecycle.route%22%3A%22%2Freport%2F%7Bid%7D%22%2C%22lifecycle.cause.name%22%3A%22main.total%22%7D
              runbook: docs/alerts.md#stagelinerouteoverbudget

  - name: two slow routes with no cause make one alert, at a scrape a minute
    interval: 1m
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/a"}', values: 0+20x9}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/b"}', values: 0+20x9}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/a"}', values: 0+20x9}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/a"}', values: 0+20x9}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/b"}', values: 0+20x9}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/b"}', values: 0+60x9}
    alert_rule_test:
      - eval_time: 8m
        alertname: StagelineRouteOverBudget
        exp_alerts:
          - exp_labels: {severity: warning, job: web, line: customer}
            exp_annotations:
              summary: A route of web is over its budget
              description: Over 20% of the requests to /b on line customer broke a budget in the last 2 minutes. It is the worst of 2 slow routes.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=14
              traces_url: http://localhost:16686/search?service=web&lookback=1h&limit=20&tags=%7B%22lifecycle.route%22%3A%22%2Fb%22%2C%22lifecycle.keep_reason%22%3A%22budget%22%7D
              runbook: docs/alerts.md#stagelinerouteoverbudget

  - name: a burst of slow requests with no route is seen, though its series never grow
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer"}', values: _x20 12x20}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer"}', values: _x20 12x20}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer"}', values: _x20 12x20}
    promql_expr_test:
      - {eval_time: 7m30s, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 6m15s
        alertname: StagelineRouteOverBudget
        exp_alerts:
          - exp_labels: {severity: warning, job: web, line: customer}
            exp_annotations:
              summary: A route of web is over its budget
              description: Over 20% of the requests with no route on line customer broke a budget in the last 2 minutes.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=14
              traces_url: http://localhost:16686/search?service=web&lookback=1h&limit=20&tags=%7B%22lifecycle.route%22%3A%22%22%2C%22lifecycle.keep_reason%22%3A%22budget%22%7D
              runbook: docs/alerts.md#stagelinerouteoverbudget

  - name: a slow route with two requests a minute fires once there are more than ten
    interval: 30s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/a"}', values: 0+1x20}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/a"}', values: _ 1+1x19}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/a"}', values: _ 1+1x19}
    promql_expr_test:
      - {eval_time: 5m, expr: 'count_over_time(ALERTS{alertstate="firing"}[5m])', exp_samples: []}
      - {eval_time: 7m, expr: 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: [{value: 1, labels: '{alertname="StagelineRouteOverBudget"}'}]}

  - name: a handful of slow requests, and a small share of a new route, are quiet
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/a"}', values: _x4 4 8x35}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/b"}', values: _x4 900x36}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/a"}', values: _x4 4 8x35}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/a"}', values: _x4 4 8x35}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/b"}', values: _x4 30x36}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/b"}', values: _x4 30x36}
    promql_expr_test:
      - {eval_time: 10m, expr: 'count_over_time(ALERTS{alertstate="firing"}[10m])', exp_samples: []}

  - name: a route that makes its whole stage slow raises one alert, also after the mend
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+1050x61}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/a"}', values: 0+450x61}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/a"}', values: _x21 450+450x19 9000x20}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/a"}', values: _x21 450+450x19 9000x20}
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+1500x61}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="generate_page"}', values: 0x20 450+450x19 9000x20}
    promql_expr_test:
      - {eval_time: 15m, expr: 'group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[15m]))', exp_samples: [{value: 1, labels: '{alertname="StagelineStageOverBudget"}'}]}

  - name: a slow stage names its route and its cause, though most runs went unsampled
    interval: 15s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+99x20}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+99x20}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", command="handler", stage="generate_page"}', values: 0+99x20}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/a", stage="generate_page", kind="call", cause="SELECT \"users\""}', values: 0+20x20}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/a", stage="generate_page", kind="unknown"}', values: 0+70x20}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/b", stage="generate_page", kind="cpu", cause="main.draw"}', values: 0+9x20}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="_OTHER", stage="generate_page", kind="cpu", cause="_OTHER"}', values: 0+50x20}
    alert_rule_test:
      - eval_time: 5m
        alertname: StagelineStageOverBudget
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer, stage: generate_page}
            exp_annotations:
              summary: Stage generate_page of web is over its budget
              description: At least 100% of its runs on line customer broke the budget in the last 2 minutes. Command handler held it up most. The largest known cause is SELECT "users" (call), on route /a.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=generate_page&viewPanel=11
              traces_url: http://localhost:16686/search?service=web&lookback=1h&limit=20&tags=%7B%22lifecycle.cause.name%22%3A%22SELECT+%5C%22users%5C%22%22%7D
              runbook: docs/alerts.md#stagelinestageoverbudget

  - name: a cause that explains next to nothing is not named
    interval: 15s
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+99x20}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+99x20}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", command="handler", stage="generate_page"}', values: 0+99x20}
      - {series: 'lifecycle_stage_budget_seconds{job="web", instance="a", line="customer", stage="generate_page"}', values: 0.5x20}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/a", stage="generate_page", kind="unknown"}', values: 0+98x20}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/b", stage="generate_page", kind="cpu", cause="main.draw"}', values: 0+1x20}
    alert_rule_test:
      - eval_time: 5m
        alertname: StagelineStageOverBudget
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer, stage: generate_page}
            exp_annotations:
              summary: Stage generate_page of web is over its budget
              description: At least 100% of its runs on line customer broke the budget in the last 2 minutes. Command handler held it up most. Route /a lost the most time, to an unknown cause.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=generate_page&viewPanel=5
              traces_url: http://localhost:16686/search?service=web&operation=generate_page&lookback=1h&limit=20&minDuration=0.500s
              runbook: docs/alerts.md#stagelinestageoverbudget

  - name: a slow burn names its route and its cause
    interval: 1m
    input_series:
      - {series: 'lifecycle_stage_duration_seconds_count{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+300x25}
      - {series: 'lifecycle_stage_over_budget_total{job="web", instance="a", line="customer", stage="generate_page"}', values: 0+30x25}
      - {series: 'lifecycle_command_blocking_seconds_total{job="web", instance="a", line="customer", command="handler", stage="generate_page"}', values: 0+99x25}
      - {series: 'lifecycle_cause_seconds_total{job="web", instance="a", line="customer", route="/a", stage="generate_page", kind="database", cause="main.find"}', values: 0+30x25}
    alert_rule_test:
      - eval_time: 25m
        alertname: StagelineStageOverBudgetSlowBurn
        exp_alerts:
          - exp_labels: {severity: warning, job: web, line: customer, stage: generate_page}
            exp_annotations:
              summary: Stage generate_page of web is over its budget
              description: At least 10% of its runs on line customer broke the budget in the last hour. Command handler held it up most. The largest known cause is main.find (database), on route /a.
              dashboard_url: http://localhost:3000/d/stageline-stage?var-job=web&var-line=customer&var-stage=generate_page&viewPanel=11
              traces_url: http://localhost:16686/search?service=web&lookback=1h&limit=20&tags=%7B%22lifecycle.cause.name%22%3A%22main.find%22%7D
              runbook: docs/alerts.md#stagelinestageoverbudgetslowburn

  - name: routes fail on two replicas from 5m to 10m
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/pay"}', values: 0+50x61}
      - {series: 'lifecycle_requests_total{job="web", instance="b", line="customer", route="shop.Cart/Get"}', values: 0+50x61}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", route="/pay"}', values: _x21 10+10x19 200x20}
      - {series: 'lifecycle_request_faults_total{job="web", instance="b", line="customer", error_type="INTERNAL", route="shop.Cart/Get"}', values: _x21 9+9x19 180x20}
      - {series: 'lifecycle_request_faults_total{job="web", instance="b", line="customer", error_type="UNAVAILABLE", route="shop.Cart/Get"}', values: _x21 6+6x19 120x20}
    promql_expr_test:
      - {eval_time: 5m30s, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - {eval_time: 6m15s, expr: 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: [{value: 1, labels: '{alertname="StagelineServerErrors"}'}]}
      - {eval_time: 12m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 9m
        alertname: StagelineServerErrors
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer}
            exp_annotations:
              summary: Requests to web are failing
              description: 25% of its requests on line customer failed through its own fault in the last 2 minutes. Route shop.Cart/Get fails most, with INTERNAL.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=16
              traces_url: http://localhost:16686/search?service=web&lookback=1h&limit=20&tags=%7B%22lifecycle.route%22%3A%22shop.Cart%2FGet%22%2C%22error.type%22%3A%22INTERNAL%22%7D
              runbook: docs/alerts.md#stagelineservererrors

  - name: the first scrape after a start already has three failures
    interval: 15s
    input_series:
      - {series: 'process_start_time_seconds{job="web", instance="a"}', values: _x20 290x20}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer"}', values: _x20 3x20}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500"}', values: _x20 3x20}
    promql_expr_test:
      - {eval_time: 7m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 5m30s
        alertname: StagelineServerErrors
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer}
            exp_annotations:
              summary: Requests to web are failing
              description: 100% of its requests on line customer failed through its own fault in the last 2 minutes. Requests with no route fail most, with 500.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=16
              traces_url: http://localhost:16686/search?service=web&lookback=1h&limit=20&tags=%7B%22lifecycle.route%22%3A%22%22%2C%22error.type%22%3A%22500%22%7D
              runbook: docs/alerts.md#stagelineservererrors

  - name: the first burst of an old process is seen at a scrape a minute
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="web", instance="a"}', values: -9000x10}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 9000x4 9020x5}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", route="/"}', values: _x5 20x5}
    promql_expr_test:
      - {eval_time: 5m30s, expr: 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: [{value: 1, labels: '{alertname="StagelineServerErrors"}'}]}
      - {eval_time: 8m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}

  - name: old counts are not taken for new ones, by a new Prometheus or after a gap
    interval: 15s
    input_series:
      - {series: 'process_start_time_seconds{job="web", instance="a"}', values: -9000x19 stale _x20 -9000x30}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 900x19 stale _x20 900x30}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", route="/"}', values: 500x19 stale _x20 500x30}
      - {series: 'lifecycle_request_over_budget_total{job="web", instance="a", line="customer", route="/"}', values: 500x19 stale _x20 500x30}
      - {series: 'lifecycle_request_over_budget_seconds_total{job="web", instance="a", line="customer", route="/"}', values: 500x19 stale _x20 500x30}
    promql_expr_test:
      - {eval_time: 17m, expr: 'count_over_time(ALERTS{alertstate="firing"}[17m])', exp_samples: []}

  - name: two failures, and one in a hundred, are quiet
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="jobs", route="/"}', values: 0x19 2x20}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="jobs", error_type="500", route="/"}', values: _x20 2x20}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+100x40}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", route="/"}', values: 0+1x40}
    promql_expr_test:
      - {eval_time: 10m, expr: 'count_over_time(ALERTS{alertstate="firing"}[10m])', exp_samples: []}

  - name: a failing command raises its own alert alone
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+100x60}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", module="m", command="cart", route="/"}', values: _x21 10+10x39}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", command="cart", stage="load", module="m"}', values: 0+100x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", command="cart", stage="load", module="m", outcome="error"}', values: 0x20 10+10x39}
    promql_expr_test:
      - {eval_time: 15m, expr: 'group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[15m]))', exp_samples: [{value: 1, labels: '{alertname="StagelineCommandFailing"}'}]}

  - name: a panicking handler raises only the alert that names its route
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+100x60}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", route="/"}', values: _x21 50+50x39}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", command="handler", stage="generate_page"}', values: 0+100x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", command="handler", stage="generate_page", outcome="panic"}', values: 0x20 50+50x39}
    promql_expr_test:
      - {eval_time: 15m, expr: 'group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[15m]))', exp_samples: [{value: 1, labels: '{alertname="StagelineServerErrors"}'}]}

  - name: a failing handler whose transport reports no fault is still a failing command
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+100x60}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", command="handler", stage="generate_page"}', values: 0+100x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", command="handler", stage="generate_page", outcome="panic"}', values: 0x20 50+50x39}
    promql_expr_test:
      - {eval_time: 15m, expr: 'group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[15m]))', exp_samples: [{value: 1, labels: '{alertname="StagelineCommandFailing"}'}]}

  - name: commands that each fail too seldom for their own alert add up
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+100x60}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", module="m", command="a", route="/"}', values: 0+4x60}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="500", module="m", command="b", route="/"}', values: 0+4x60}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", command="a", stage="load", module="m"}', values: 0+100x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", command="a", stage="load", module="m", outcome="error"}', values: 0+4x60}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", command="b", stage="load", module="m"}', values: 0+100x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", command="b", stage="load", module="m", outcome="error"}', values: 0+4x60}
    promql_expr_test:
      - {eval_time: 15m, expr: 'group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[15m]))', exp_samples: [{value: 1, labels: '{alertname="StagelineServerErrors"}'}]}

  - name: a failing optional command does not hide server errors
    interval: 15s
    input_series:
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+100x60}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="502", route="/"}', values: 0+50x60}
      - {series: 'lifecycle_command_duration_seconds_count{job="web", instance="a", line="customer", command="ads", stage="load", module="m"}', values: 0+100x60}
      - {series: 'lifecycle_command_failures_total{job="web", instance="a", line="customer", command="ads", stage="load", module="m", outcome="error"}', values: 0+90x60}
    promql_expr_test:
      - {eval_time: 5m, expr: 'count(ALERTS{alertstate="firing", alertname=~"Stageline(ServerErrors|CommandFailing)"})', exp_samples: [{value: 2, labels: '{}'}]}

  - name: two clean-ups fail at 5m
    interval: 15s
    input_series:
      - {series: 'lifecycle_cleanup_failures_total{job="web", instance="a", line="customer"}', values: 0x19 2x30}
    promql_expr_test:
      - {eval_time: 5m45s, expr: 'count_over_time(ALERTS{alertstate="firing"}[5m45s])', exp_samples: []}
      - {eval_time: 6m, expr: 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: [{value: 1, labels: '{alertname="StagelineCleanupFailing"}'}]}
      - {eval_time: 10m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
    alert_rule_test:
      - eval_time: 7m
        alertname: StagelineCleanupFailing
        exp_alerts:
          - exp_labels: {severity: warning, job: web, line: customer}
            exp_annotations:
              summary: Clean-ups of web are failing
              description: A clean-up failed in about 2 of the runs on line customer in the last 5 minutes. Their callers were not told.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=19
              traces_url: http://localhost:16686/search?service=web&operation=cleanup&lookback=1h&limit=20&tags=%7B%22lifecycle.keep_reason%22%3A%22failure%22%7D
              runbook: docs/alerts.md#stagelinecleanupfailing

  - name: a stuck backlog turns requests away from 5m to 10m, and that is one alert
    interval: 15s
    input_series:
      - {series: 'lifecycle_backlog_waiting_requests{job="web", instance="a", line="customer"}', values: 0x61}
      - {series: 'lifecycle_backlog_rejected_total{job="web", instance="a", line="customer"}', values: 0x20 100+100x19 2000x20}
      - {series: 'lifecycle_requests_total{job="web", instance="a", line="customer", route="/"}', values: 0+100x61}
      - {series: 'lifecycle_request_faults_total{job="web", instance="a", line="customer", error_type="503", route="/"}', values: _x21 100+100x19 2000x20}
    promql_expr_test:
      - {eval_time: 12m, expr: 'ALERTS{alertstate="firing"}', exp_samples: []}
      - {eval_time: 15m, expr: 'group by (alertname) (count_over_time(ALERTS{alertstate="firing"}[15m]))', exp_samples: [{value: 1, labels: '{alertname="StagelineBacklogFull"}'}]}
    alert_rule_test:
      - eval_time: 9m
        alertname: StagelineBacklogFull
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer}
            exp_annotations:
              summary: The clear backlog of web is full
              description: Requests on line customer are held up by the clear work of earlier ones. About 800 were turned away in the last 2 minutes.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=20
              runbook: docs/alerts.md#stagelinebacklogfull

  - name: requests wait for room in the backlog from 1m
    interval: 15s
    input_series:
      - {series: 'lifecycle_backlog_waiting_requests{job="web", instance="a", line="customer"}', values: 0x3 7x8}
      - {series: 'lifecycle_backlog_rejected_total{job="web", instance="a", line="customer"}', values: 0x12}
    alert_rule_test:
      - eval_time: 2m
        alertname: StagelineBacklogFull
        exp_alerts:
          - exp_labels: {severity: critical, job: web, line: customer}
            exp_annotations:
              summary: The clear backlog of web is full
              description: Requests on line customer are held up by the clear work of earlier ones.
              dashboard_url: http://localhost:3000/d/stageline-overview?var-job=web&viewPanel=20
              runbook: docs/alerts.md#stagelinebacklogfull

  - name: a short wait for the backlog, and clean-ups that failed long ago, are quiet
    interval: 15s
    input_series:
      - {series: 'lifecycle_backlog_waiting_requests{job="web", instance="a", line="customer"}', values: 0x8 40 0x20}
      - {series: 'lifecycle_backlog_rejected_total{job="web", instance="a", line="customer"}', values: 5x30}
      - {series: 'lifecycle_backlog_runs{job="web", instance="a", line="customer"}', values: 4000x30}
      - {series: 'lifecycle_cleanup_failures_total{job="web", instance="a", line="customer"}', values: 3x30}
    promql_expr_test:
      - {eval_time: 7m, expr: 'count_over_time(ALERTS{alertstate="firing"}[7m])', exp_samples: []}
