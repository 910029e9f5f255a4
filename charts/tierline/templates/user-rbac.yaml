{{- /* Whoever may view or edit a namespace may do the same to its Tierline resources. */}}
{{- range $role, $verbs := dict "view" (list "get" "list" "watch") "edit" (list "create" "update" "patch" "delete" "deletecollection") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tierline-{{ $role }}
  labels:
    {{- include "tierline.labels" (list $ "operator") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [tierline.io]
    resources: [cachetiers, datasets, burstbufferpools, replicationpolicies, schedulingprofiles]
    verbs: {{ toJson $verbs }}
{{- end }}
