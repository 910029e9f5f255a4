# The default. No job evicts a daemon, and no namespace's tier evicts another's jobs.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: tierline-cache
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
value: 1000000
preemptionPolicy: Never
description: The daemons that Tierline runs beside jobs. They wait for room.
---
# For the namespaces that an admin trusts with it, in `daemons`.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: tierline-daemon
  labels: {{- include "tierline.labels" (list . "operator") | nindent 4 }}
value: 1000000
description: Tierline's daemons, where they may evict jobs to get room.
