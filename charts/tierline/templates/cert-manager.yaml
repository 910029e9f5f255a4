{{- if .Values.webhook.certManager.enabled }}
{{- $issuer := .Values.webhook.certManager.issuerRef }}
{{- if not $issuer }}
{{- $issuer = dict "name" "tierline-webhook-ca" }}
# An authority of its own, which outlasts the certificates, so that a renewal needs no new caBundle.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: tierline-self-signed
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: tierline-webhook-ca
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
spec:
  isCA: true
  commonName: tierline-webhook-ca
  secretName: tierline-webhook-ca
  duration: 87600h0m0s
  issuerRef: {name: tierline-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: tierline-webhook-ca
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
spec:
  ca: {secretName: tierline-webhook-ca}
---
{{- end }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: tierline-webhook
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
spec:
  secretName: tierline-webhook-tls
  dnsNames: [tierline-webhook.{{ .Release.Namespace }}.svc]
  usages: [digital signature, key encipherment, server auth]
  issuerRef: {{ toJson $issuer }}
{{- end }}
