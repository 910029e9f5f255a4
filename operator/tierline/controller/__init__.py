"""The operator: Kopf handlers, manifest builders and the pod webhook."""
