# A cache on one machine, in front of this folder, which clients see as s3://examples:
#   tierline serve -f examples/serve.yaml
apiVersion: tierline.io/v1alpha1
kind: CacheTier
metadata: {name: memory}
spec: {medium: Memory, capacity: 256Mi}
---
apiVersion: tierline.io/v1alpha1
kind: CacheTier
metadata: {name: ssd}
spec: {medium: SSD, capacity: 2Gi}
---
apiVersion: tierline.io/v1alpha1
kind: Dataset
metadata: {name: examples}
spec:
  origin: {path: .}
