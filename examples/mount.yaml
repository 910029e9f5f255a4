# A pod that reads cache.yaml's Dataset as files, and writes to another. It needs the chart's mount.enabled.
apiVersion: tierline.io/v1alpha1
kind: Dataset
metadata: {name: results}
spec:
  access: ReadWrite
  origin:
    s3: {endpoint: "http://store:9000", bucket: lake, prefix: results/, secretName: lake}
---
apiVersion: v1
kind: Pod
metadata:
  name: checksums
  labels: {tierline.io/profile: default}
  annotations:
    tierline.io/mount: "s3://sales/lineitem/=/data, s3://results=/out"
    # Optional, as for S3: the pod is placed near these, and they are prefetched.
    tierline.io/inputs: "s3://sales/lineitem/"
spec:
  restartPolicy: Never
  securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: checksums
      image: localhost/tierline-examples:kind  # any image with a shell
      command: [sh, -c, "sha256sum /data/* > /out/sums.tmp && mv /out/sums.tmp /out/sums"]
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
