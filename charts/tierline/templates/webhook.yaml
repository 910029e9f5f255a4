{{- /*
Nothing here is random, so that a render with no cluster is the same each time: the operator or cert-manager makes the
certificate, and fills in caBundle.
*/}}
apiVersion: v1
kind: Service
metadata:
  name: tierline-webhook
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
spec:
  selector: {{- include "tierline.selector" "operator" | nindent 4 }}
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: tierline
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
  {{- if .Values.webhook.certManager.enabled }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/tierline-webhook
  {{- end }}
webhooks:
  - name: pods.tierline.io
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    # A pod that opted in must never start pointed at the wrong store. No other pod is sent here.
    failurePolicy: Fail
    # A cloud's own webhook may give the pod a role after this one has run.
    reinvocationPolicy: IfNeeded
    objectSelector:
      matchExpressions:
        - {key: tierline.io/profile, operator: Exists}
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE], scope: Namespaced}
    clientConfig:
      service: {name: tierline-webhook, namespace: {{ .Release.Namespace | quote }}, path: /pods}
