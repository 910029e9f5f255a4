# An Indexed Job that reads through cache.yaml. The label is all that Tierline asks of it: from its second
# run on, each pod runs beside what it read the last time.
# First: kubectl create configmap query --from-file=examples/tpch_q1.py
apiVersion: batch/v1
kind: Job
metadata: {name: query}
spec:
  completionMode: Indexed
  completions: 12
  parallelism: 6
  template:
    metadata:
      labels: {tierline.io/profile: default}
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: query
          image: localhost/tierline-examples:kind  # any image with pyarrow
          command: [python, /query/tpch_q1.py]
          env:
            - {name: BUCKET, value: lake/sales}
            - {name: AWS_ENDPOINT_URL, value: "http://store:9000"}
            - {name: AWS_REGION, value: us-east-1}
          envFrom:
            - secretRef: {name: lake}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: query, mountPath: /query}
      volumes:
        - {name: query, configMap: {name: query}}
