apiVersion: apps/v1
kind: Deployment
metadata:
  name: tierline-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  # The webhook fails closed, so a replica goes only when its successor is ready.
  strategy: {rollingUpdate: {maxSurge: 100%, maxUnavailable: 0}}
  selector:
    matchLabels: {{- include "tierline.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tierline.labels" (list . "operator") | nindent 8 }}
      annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes: tmp}
    spec:
      serviceAccountName: tierline-operator
      {{- include "tierline.podSettings" (list . .Values.operator) | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "tierline.selector" "operator" | nindent 14 }}
      containers:
        - name: operator
          {{- include "tierline.container" . | nindent 10 }}
          args:
            - operator
            {{- include "tierline.workloadFlags" . | nindent 12 }}
            {{- if .Values.webhook.certManager.enabled }}
            - --cert-dir=/certs
            {{- else }}
            - --cert-dir=/tmp/certs
            - --cert-secret=tierline-webhook
            {{- end }}
            - --webhook-port={{ .Values.webhook.port }}
            - --probe-port=9001
            {{- if .Values.scheduler.kubeScheduler.enabled }}
            - --scheduler-deployment=tierline-scheduler
            {{- end }}
          ports:
            - {name: webhook, containerPort: {{ .Values.webhook.port }}}
            - {name: rpc, containerPort: 9001}
          {{- include "tierline.probes" . | nindent 10 }}
          # Go on answering until the API server has stopped sending pods here.
          lifecycle: {preStop: {sleep: {seconds: 3}}}
          resources: {{ toJson .Values.operator.resources }}
          volumeMounts:
            {{- if .Values.webhook.certManager.enabled }}
            - {name: certs, mountPath: /certs, readOnly: true}
            {{- end }}
            - {name: tmp, mountPath: /tmp}
      volumes:
        {{- if .Values.webhook.certManager.enabled }}
        - {name: certs, secret: {secretName: tierline-webhook-tls}}
        {{- end }}
        - {name: tmp, emptyDir: {sizeLimit: 16Mi}}
{{- if gt (int .Values.operator.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tierline-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "tierline.selector" "operator" | nindent 6 }}
{{- end }}
