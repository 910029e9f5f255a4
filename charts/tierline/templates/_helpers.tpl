{{/* Objects have fixed names, because a cluster has one release. */}}

{{- define "tierline.selector" -}}
app.kubernetes.io/name: tierline
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes a list: the root context and the component. */}}
{{- define "tierline.labels" -}}
{{ include "tierline.selector" (last .) }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
{{- end }}

{{- define "tierline.image" -}}
{{- $repository := required "set image.repository: no image is published, so build one with make push IMAGE=..." .Values.image.repository -}}
{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Takes a list: the root context and the component's values. */}}
{{- define "tierline.podSettings" -}}
{{- $values := last . -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  {{- if not (first .).Values.clusterPicksUser }}
  runAsUser: 65532
  runAsGroup: 65532
  {{- end }}
  seccompProfile: {type: RuntimeDefault}
{{- with (first .).Values.imagePullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- range $field := list "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $values $field }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{- define "tierline.restricted" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* What every container of our image has. */}}
{{- define "tierline.container" -}}
image: {{ include "tierline.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{ include "tierline.restricted" . }}
terminationMessagePolicy: FallbackToLogsOnError
env:
  - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
  - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
  # Without it Kopf asks for the user's name, and this user has none.
  - {name: POD_ID, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
{{- end }}

{{/* How each namespace's workloads are built. */}}
{{- define "tierline.workloadFlags" -}}
- {{ print "--image=" (include "tierline.image" .) | quote }}
- --image-pull-policy={{ .Values.image.pullPolicy }}
- {{ print "--memcached-image=" .Values.memcached.image | quote }}
{{- range .Values.imagePullSecrets }}
- --image-pull-secret={{ . }}
{{- end }}
{{- range .Values.stsEndpoints }}
- {{ print "--sts-endpoint=" . | quote }}
{{- end }}
{{- range .Values.hostPathRoots }}
- {{ print "--host-path-root=" . | quote }}
{{- end }}
- --priority-class=tierline-cache
{{- $daemons := set (deepCopy .Values.daemons) "clusterPicksUser" .Values.clusterPicksUser }}
{{- /* Only an explicit false turns it off: `helm upgrade --reuse-values` leaves new values out. */}}
{{- if eq (toString .Values.encryption) "false" }}{{ $_ := set $daemons "encryption" false }}{{ end }}
{{- /* The kubelet would expand $(NAME) in an argument. */}}
- {{ print "--daemons=" (toJson $daemons | replace "$" "$$") | quote }}
{{- end }}

{{- define "tierline.probes" -}}
readinessProbe: {httpGet: {path: /-/ready, port: rpc}, periodSeconds: 2, timeoutSeconds: 5, failureThreshold: 5}
livenessProbe: {httpGet: {path: /-/live, port: rpc}, periodSeconds: 20, timeoutSeconds: 10, failureThreshold: 9}
{{- end }}

{{/* Takes a list: the root context, the ServiceAccount's component, and the role's kind and name. */}}
{{- define "tierline.grant" -}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ index . 2 }}, name: {{ index . 3 | quote }}}
subjects:
  - {kind: ServiceAccount, name: tierline-{{ index . 1 }}, namespace: {{ (first .).Release.Namespace | quote }}}
{{- end }}
