# Example Prometheus rules for pushfan, scraped under the job name "pushfan". docs/monitoring.md describes the metrics.
groups:
  - name: pushfan
    rules:
      - alert: PushfanDown
        expr: up{job="pushfan"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: Check that it is running, and that Prometheus has one of its API tokens.

      - alert: PushfanStoreFailing
        expr: pushfan_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its store"
          description: It refuses jobs and sends nothing. Its log says why; look for a full disk or a database that is away.

      - alert: PushfanRefusingRequests
        expr: rate(pushfan_api_responses_total{code="503"}[2m]) > 0 and on (job, instance) pushfan_ready == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is ready, yet answers 503"
          description: The backlog is at jobs.max_backlog, or there are too many uploads or downloads at once.

      # Raise the threshold above your longest campaign, since a job with a rate is meant to take a while.
      - alert: PushfanBacklogOld
        expr: max by (job) (pushfan_backlog_age_seconds) > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A job has been running for {{ $value | humanizeDuration }}"
          description: GET /v1/origins shows whether a push service is throttling or down.

      - alert: PushfanPushesFailing
        expr: |
          sum by (job) (increase(pushfan_results_total{status=~"rejected|failed|expired"}[15m]))
            / (sum by (job) (increase(pushfan_results_total{status!~"cancelled|invalid"}[15m])) > 100) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of pushes are rejected, failed or expired"
          description: A job's "reasons" say why, and what to do. After a change of key, suspect key_mismatch.

      - alert: PushfanJobInTrouble
        expr: increase(pushfan_job_troubles_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A push service answered a job's first 1,000 pushes with nothing but \"{{ $labels.kind }}\""
          description: The job's "warnings" and the log name the origin. Pause the job, and check its key and endpoints.

      - alert: PushfanOriginDown
        expr: pushfan_origin_state{state="down"} == 1 and ignoring (state) pushfan_origin_queued_rows > 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.origin }} is not answering {{ $labels.instance }}"
          description: GET /v1/origins gives the last fault.

      - alert: PushfanOriginThrottled
        expr: sum without (state) (pushfan_origin_state{state=~"throttled|paused"}) == 1
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.origin }} keeps throttling {{ $labels.instance }}"
          description: Give this origin a rate below its limit, or spread campaigns out.

      - alert: PushfanWebhooksAbandoned
        expr: increase(pushfan_webhook_attempts_total{outcome="abandoned"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gave up on a webhook"
          description: The log names the job. Its results are still there to fetch.

      - alert: PushfanCryptoFellBack
        expr: |
          pushfan_crypto_backend_info{backend="openssl"}
            and ignoring (backend) max_over_time(pushfan_crypto_backend_info{backend!="openssl"}[1h])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has turned to OpenSSL for key agreement"
          description: Unless the crypto setting was changed, a check of the vector back end failed. See the log.
