{{- /*
Helm never upgrades what is in a chart's crds/ folder, so the CRDs are templates.
One that someone else installed, with kubectl say, stays theirs.
*/}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $present := lookup $crd.apiVersion $crd.kind "" $crd.metadata.name }}
{{- $release := dig "metadata" "annotations" "meta.helm.sh/release-name" "" $present }}
{{- $namespace := dig "metadata" "annotations" "meta.helm.sh/release-namespace" "" $present }}
{{- if or (not $present) (and (eq $release $.Release.Name) (eq $namespace $.Release.Namespace)) }}
---
{{ merge $crd (dict "metadata" (dict "annotations" (dict "helm.sh/resource-policy" "keep"))) | toYaml }}
{{- end }}
{{- end }}
{{- end }}
