groups:
  - name: tierline
    rules:
      - alert: TierlineOperatorHasNoLeader
        expr: absent(tierline_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No operator replica leads. Changes are not applied, and opted-in pods may be refused.
      - alert: TierlineDaemonDown
        expr: up{job="tierline"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} does not answer."
      - alert: TierlineResourcesNotReady
        expr: max by (kind) (tierline_operator_resources{ready="false"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.kind }} is not Ready. Run kubectl get tierline -A."
      - alert: TierlineRequestsFailing
        # 501 is a client asking for what is not implemented.
        expr: >-
          sum by (namespace) (rate(tierline_s3_requests_total{status=~"5..", status!="501", operation!="Probe"}[5m]))
          / sum by (namespace) (rate(tierline_s3_requests_total{operation!="Probe"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of S3 requests in {{ $labels.namespace }} fail. Run tierline doctor."
      - alert: TierlineSlaveHasNoLease
        expr: tierline_slave_lease_held == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot reach its master, so each read asks the origin."
      - alert: TierlineTierErrors
        expr: sum by (namespace, node, tier) (increase(tierline_slave_tier_errors_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The tier {{ $labels.tier }} on {{ $labels.node }} has damaged blocks, or a full or failing disk."
      - alert: TierlineFlushIsBehind
        expr: max by (namespace, pool) (tierline_buffer_oldest_unflushed_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ $labels.namespace }}/{{ $labels.pool }} has held a write for over 15 minutes."
      - alert: TierlineOriginRefusesObjects
        expr: sum by (namespace, pool) (tierline_buffer_refused_objects) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The pool {{ $labels.namespace }}/{{ $labels.pool }} cannot flush some objects. Its status names them."
      - alert: TierlineUnflushedDataHasOneCopy
        expr: sum by (namespace, pool) (tierline_buffer_single_copy_objects) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The pool {{ $labels.namespace }}/{{ $labels.pool }} would lose writes with one more node."
      - alert: TierlineJournalNearlyFull
        expr: tierline_buffer_journal_bytes / (tierline_buffer_journal_capacity_bytes > 0) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The journal of {{ $labels.namespace }}/{{ $labels.pod }} is over 90% full. Writes will slow down."
      - alert: TierlineGatesOverdue
        expr: sum(increase(tierline_operator_overdue_gates_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The scheduler is not placing pods, so they wait out maxWait and then run anywhere.
      - alert: TierlineAgentRequestsFailing
        expr: sum by (namespace) (rate(tierline_slave_agent_requests_total{outcome="failed"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Agents in {{ $labels.namespace }} keep answering 5xx. Their pods' credentials or endpoint may be away."
      - alert: TierlineMountsAborted
        expr: sum by (node) (increase(tierline_csi_aborts_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A mount on {{ $labels.node }} lost its agent, so its job got errors. The plugin's log names the pod."
