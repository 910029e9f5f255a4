# With cache.yaml: writes to s3://lake/checkpoints/ are acknowledged from the buffer, and reach the origin later.
apiVersion: tierline.io/v1alpha1
kind: BurstBufferPool
metadata: {name: fast}
spec: {mode: ALW, memory: 1Gi}
---
apiVersion: tierline.io/v1alpha1
kind: Dataset
metadata: {name: checkpoints}
spec:
  origin:
    s3: {endpoint: "http://store:9000", bucket: lake, prefix: checkpoints/, secretName: lake}
  access: ReadWrite
  burstBufferPool: fast
