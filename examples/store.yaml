# A stand-in for your object store, so that the other examples run on the cluster of `make cluster`. It serves
# TPC-H's lineitem as s3://lake/sales/lineitem/ at http://store:9000, with the keys in cache.yaml.
apiVersion: apps/v1
kind: Deployment
metadata: {name: store}
spec:
  selector:
    matchLabels: {app: store}
  template:
    metadata:
      labels: {app: store}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: store
          image: localhost/tierline-examples:kind
          command: [sh, -ec]
          args:
            - |
              mkdir -p /data/lake/sales/lineitem
              for part in $(seq 0 11); do
                tpchgen-cli parquet --tables=lineitem --scale-factor=0.2 --parts=12 --part=$((part + 1)) --stdout \
                  >/data/lake/sales/lineitem/part-$(printf %05d $part).parquet
              done
              exec tierline serve /data/lake --listen :9000 --state /data/state --memory 0 --disk 0
          env:
            - {name: TIERLINE_ACCESS_KEY_ID, valueFrom: {secretKeyRef: {name: lake, key: AWS_ACCESS_KEY_ID}}}
            - {name: TIERLINE_SECRET_ACCESS_KEY, valueFrom: {secretKeyRef: {name: lake, key: AWS_SECRET_ACCESS_KEY}}}
          readinessProbe: {httpGet: {path: /-/ready, port: 9000}, periodSeconds: 1}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - {name: data, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: store}
spec:
  selector: {app: store}
  ports: [{port: 9000}]
