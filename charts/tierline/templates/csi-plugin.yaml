{{- $values := .Values.mount }}
{{- if $values.enabled }}
{{- $namespace := $values.namespace | default .Release.Namespace }}
{{- $kubelet := $values.kubeletDir | trimSuffix "/" }}
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: mount.tierline.io
  labels: {{- include "tierline.labels" (list . "csi-plugin") | nindent 4 }}
  annotations: {tierline.io/plugin-namespace: {{ $namespace | quote }}}
spec:
  attachRequired: false
  volumeLifecycleModes: [Ephemeral]
  # Or the kubelet would walk the mount before its agent has started.
  fsGroupPolicy: None
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: tierline-csi-plugin
  namespace: {{ $namespace | quote }}
  labels: {{- include "tierline.labels" (list . "csi-plugin") | nindent 4 }}
spec:
  # Mounts go on without the plugin. Two on one node would take each other's sockets, so there is no surge.
  updateStrategy: {rollingUpdate: {maxUnavailable: 34%}}
  selector:
    matchLabels: {{- include "tierline.selector" "csi-plugin" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tierline.labels" (list . "csi-plugin") | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ . | quote }}
        {{- end }}
      {{- end }}
      nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") $values.nodeSelector | toJson }}
      tolerations: {{ $values.tolerations | toJson }}
      priorityClassName: {{ $values.priorityClassName | quote }}
      containers:
        - name: csi-plugin
          image: {{ include "tierline.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - csi-plugin
            - "--kubelet-dir={{ $kubelet }}"
            - --ready-file=/tmp/ready
          {{- /* It is privileged, so it opens a port only if something is to scrape it. */}}
          {{- if or .Values.monitoring.podMonitor.enabled $values.metrics }}
            - --metrics=:9001
          ports: [{name: rpc, containerPort: 9001}]
          {{- end }}
          env:
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0, readOnlyRootFilesystem: true}
          terminationMessagePolicy: FallbackToLogsOnError
          startupProbe: {exec: {command: [test, -e, /tmp/ready]}, periodSeconds: 1, timeoutSeconds: 5, failureThreshold: 180}
          resources: {{ $values.resources | toJson }}
          volumeMounts:
            - {name: pods, mountPath: "{{ $kubelet }}/pods", mountPropagation: Bidirectional}
            - {name: registry, mountPath: "{{ $kubelet }}/plugins_registry"}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: pods, hostPath: {path: "{{ $kubelet }}/pods", type: Directory}}
        - {name: registry, hostPath: {path: "{{ $kubelet }}/plugins_registry", type: Directory}}
        - {name: tmp, emptyDir: {sizeLimit: 1Mi}}
{{- end }}
