# A cache on one machine, in front of a folder:
#   export TIERLINE_ACCESS_KEY_ID=me TIERLINE_SECRET_ACCESS_KEY=choose-a-secret
#   tierline serve -f examples/serve.yaml --listen 127.0.0.1:9000 --state /tmp/tierline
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
metadata: {name: sales}
spec:
  origin: {path: /data/sales}
