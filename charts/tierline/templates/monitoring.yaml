{{- $values := .Values.monitoring }}
{{- $ours := include "tierline.labels" (list . "monitoring") | fromYaml }}

{{- define "tierline.monitoringMetadata" -}}
metadata:
  name: {{ .name }}
  namespace: {{ .root.Release.Namespace | quote }}
  labels:
    {{- range $name, $value := merge (dict) (.labels | default dict) .ours }}
    {{ $name | quote }}: {{ $value | quote }}
    {{- end }}
{{- end }}

{{- if $values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "tierline.monitoringMetadata" (dict "root" . "name" "tierline" "ours" $ours "labels" $values.podMonitor.labels) }}
spec:
  # The caches and buffers run in the jobs' namespaces.
  namespaceSelector: {any: true}
  selector:
    matchLabels: {app.kubernetes.io/name: tierline}
  jobLabel: app.kubernetes.io/name
  podMetricsEndpoints:
    - port: rpc
      path: /-/metrics
      interval: {{ $values.podMonitor.interval | quote }}
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], targetLabel: component}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
{{- end }}

{{- if $values.rules.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "tierline.monitoringMetadata" (dict "root" . "name" "tierline" "ours" $ours "labels" $values.rules.labels) }}
spec:
  {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}

{{- if $values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "tierline.monitoringMetadata" (dict "root" . "name" "tierline-dashboard" "ours" $ours "labels" $values.dashboard.labels) }}
data:
  tierline.json: {{ .Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}
