# With cache.yaml: a folder of a ReadWriteMany claim as s3://genomes. Its reference files are loaded
# ahead of time and kept, and files that are read together are copied to the same nodes.
apiVersion: tierline.io/v1alpha1
kind: ReplicationPolicy
metadata: {name: together}
spec: {strategy: DALM, maxReplicas: 3}
---
apiVersion: tierline.io/v1alpha1
kind: Dataset
metadata: {name: genomes}
spec:
  origin:
    pvc: {claimName: lustre, subPath: genomes}
  replicationPolicy: together
  warm:
    - {prefix: reference/, tier: ssd, pin: true}
