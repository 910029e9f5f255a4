image:
  # No image is published. Build and push one with `make push IMAGE=...`, and name it here.
  repository: ""
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# Names of Secrets in the release's namespace. The operator copies them to each namespace with a cache.
imagePullSecrets: []

memcached:
  image: memcached:1.6

# The URLs, besides AWS's, that a Dataset may give as its stsEndpoint. Each gets tokens with that URL as their audience.
stsEndpoints: []

# A hostPath CacheTier is allowed only at or below these folders. With none, no hostPath tier is.
hostPathRoots: []

# TLS for the data that crosses between nodes. Turn it off only where the pod network encrypts already.
encryption: true

# Name no user or group in any pod, for a cluster that assigns them, as OpenShift does.
clusterPicksUser: false

# The daemons in each namespace with a cache. docs/reference/operator.md has the presets, and an example.
daemons:
  # The requests: standard or small.
  preset: standard
  # For every role: resources, priorityClassName, tolerations, labels and annotations.
  # The default class, tierline-cache, preempts nothing. tierline-daemon evicts jobs to get room.
  # For one role, the same under slave, master, prefetcher or buffer; and resources under memcached or janitor.
  # The share of the kubelet's disk that tiers leave free. Keep it above the kubelet's eviction thresholds.
  minFreePercent: 20
  # By a namespace's name: any of the above, and clusterPicksUser.
  namespaces: {}

crds:
  # Install and upgrade the CRDs with the release. They stay when it is uninstalled.
  install: true

operator:
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

webhook:
  # The API server must reach the operator's pods on this port. On a private GKE cluster, use 10250.
  port: 9443
  certManager:
    # Have cert-manager make the certificate, in place of the operator.
    enabled: false
    # Such as {kind: ClusterIssuer, name: ours}. Default: an authority that the chart makes.
    issuerRef: {}

scheduler:
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 2Gi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  kubeScheduler:
    # Without it, every pod is placed by node affinity and the cluster's own scheduler.
    enabled: true
    repository: registry.k8s.io/kube-scheduler
    # Default: the API server's version.
    tag: ""
    resources:
      requests: {cpu: 50m, memory: 128Mi}

mount:
  # Install the CSI plugin that the annotation tierline.io/mount needs. It is a privileged pod on every node.
  enabled: false
  # An existing namespace that allows privileged pods, and has the imagePullSecrets. Default: the release's.
  namespace: ""
  # The kubelet's --root-dir.
  kubeletDir: /var/lib/kubelet
  # Serve its metrics on port 9001. monitoring.podMonitor turns that on too.
  metrics: false
  resources:
    requests: {cpu: 10m, memory: 64Mi}
    limits: {memory: 256Mi}
  # A pod with a mount cannot start on a node that these leave out.
  nodeSelector: {}
  tolerations: [{operator: Exists}]
  priorityClassName: tierline-cache

uninstall:
  # How long `helm uninstall` waits for unflushed writes before it fails. Keep it below helm's --timeout.
  timeoutSeconds: 240

monitoring:
  # The first two need the Prometheus Operator's CRDs. `labels` are those by which Prometheus or Grafana selects each.
  podMonitor: {enabled: false, interval: 30s, labels: {}}
  rules: {enabled: false, labels: {}}
  dashboard: {enabled: false, labels: {grafana_dashboard: "1"}}
