apiVersion: v1
kind: ServiceAccount
metadata:
  name: tierline-scheduler
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "scheduler") | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tierline-scheduler
  labels: {{- include "tierline.labels" (list . "scheduler") | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, patch]}
  - {apiGroups: [""], resources: [nodes], verbs: &read [get, list, watch]}
  - {apiGroups: [batch], resources: [jobs], verbs: *read}
  - {apiGroups: [tierline.io], resources: [schedulingprofiles], verbs: *read}
  # To prefetch for queued Jobs in their order.
  - {apiGroups: [scheduling.k8s.io], resources: [priorityclasses], verbs: [get]}
  - {apiGroups: [kueue.x-k8s.io], resources: [workloadpriorityclasses], verbs: [get]}
  # To ask a namespace's master where data is.
  - {apiGroups: [""], resources: [secrets], resourceNames: [tierline-key], verbs: [get]}
  - {apiGroups: ["", events.k8s.io], resources: [events], verbs: [create, patch]}
{{- $roles := list "tierline-scheduler" }}
{{- if .Values.scheduler.kubeScheduler.enabled }}
{{- $roles = concat $roles (list "system:kube-scheduler" "system:volume-scheduler") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tierline-scheduler
  namespace: kube-system
  labels: {{- include "tierline.labels" (list . "scheduler") | nindent 4 }}
{{ include "tierline.grant" (list . "scheduler" "Role" "extension-apiserver-authentication-reader") }}
{{- end }}
{{- range $roles }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ replace "system:" "tierline-" . }}
  labels: {{- include "tierline.labels" (list $ "scheduler") | nindent 4 }}
{{ include "tierline.grant" (list $ "scheduler" "ClusterRole" .) }}
{{- end }}
