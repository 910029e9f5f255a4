# Memory and disk on every node, in front of s3://lake/sales/.
apiVersion: tierline.io/v1alpha1
kind: CacheTier
metadata: {name: memory}
spec: {medium: Memory, capacity: 512Mi}
---
apiVersion: tierline.io/v1alpha1
kind: CacheTier
metadata: {name: ssd}
spec: {medium: SSD, capacity: 10Gi}
---
apiVersion: v1
kind: Secret
metadata: {name: lake}
stringData:
  AWS_ACCESS_KEY_ID: replace-me
  AWS_SECRET_ACCESS_KEY: replace-me-too
---
apiVersion: tierline.io/v1alpha1
kind: Dataset
metadata: {name: sales}
spec:
  origin:
    s3: {endpoint: "http://store:9000", bucket: lake, prefix: sales/, secretName: lake}
