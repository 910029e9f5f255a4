"""Names and ports that more than one role must agree on."""

GROUP = "tierline.io"
VERSION = "v1alpha1"

COMPONENT_LABEL = "app.kubernetes.io/component"
MANAGED_BY_LABEL = "app.kubernetes.io/managed-by"
# Selects what the operator made in the users' namespaces.
MANAGED = f"{MANAGED_BY_LABEL}=tierline"
PROFILE_LABEL = f"{GROUP}/profile"

INPUTS = f"{GROUP}/inputs"
ROLE = f"{GROUP}/role"
JOB_CLASS = f"{GROUP}/job-class"
DISK_USE = f"{GROUP}/disk-use"
SCRATCH = f"{GROUP}/scratch"
INJECT = f"{GROUP}/inject"
IDENTITY_FROM = f"{GROUP}/identity-from"
DATASETS = f"{GROUP}/datasets"
MOUNT = f"{GROUP}/mount"
MOUNT_STAGING = f"{GROUP}/mount-staging"
ABANDON_UNFLUSHED = f"{GROUP}/abandon-unflushed"
PLAN = f"{GROUP}/plan"
INDEX = f"{GROUP}/index"
REPLACED_ENV = f"{GROUP}/replaced-env"
WARNINGS = f"{GROUP}/warnings"
GATED_AT = f"{GROUP}/gated-at"
# Kubernetes puts this on each pod of an Indexed Job.
COMPLETION_INDEX = "batch.kubernetes.io/job-completion-index"

FINALIZER = f"{GROUP}/unflushed"
GATE = f"{GROUP}/placement"
SCHEDULER_NAME = "tierline"
SCRATCH_BUCKET = "scratch"
EXECUTOR = "executor"
# The one profile that needs no resource.
DEFAULT_PROFILE = "default"

# Values of `COMPONENT_LABEL`.
OPERATOR = "operator"
SCHEDULER = "scheduler"
MASTER = "cache-master"
SLAVE = "cache-slave"
PREFETCHER = "prefetcher"
BUFFER = "burst-buffer"

# In the release's namespace.
WEBHOOK = "tierline"
OPERATOR_LEASE = "tierline-operator"

CSI_DRIVER = f"mount.{GROUP}"
CSI_DAEMON_SET = "tierline-csi-plugin"
# On the CSIDriver: where that DaemonSet is.
PLUGIN_NAMESPACE = f"{GROUP}/plugin-namespace"

# In each namespace with a cache.
ENDPOINT_SERVICE = "tierline"
PEERS_SERVICE = "tierline-peers"
MASTER_SERVICE = "tierline-master"
PREFETCHER_SERVICE = "tierline-prefetcher"
DAEMON_ACCOUNT = "tierline-daemon"
KEY_SECRET = "tierline-key"
KEY_FIELD = "key"
CONFIG_SECRET = "tierline-config"
CONFIG_FIELD = "config.json"
BUFFER_AUTH_SECRET = "tierline-buffer-auth"
PULL_SECRET = "tierline-pull"
NOTEBOOK_CONFIGMAP = "tierline-learned"
INPUTS_PAGE = "inputs"
# The pages of the learned state that are too large to share that ConfigMap, each with its own.
PAGE_CONFIGMAPS = {INPUTS_PAGE: "tierline-inputs"}
LEARNED_CONFIGMAPS = (NOTEBOOK_CONFIGMAP, *PAGE_CONFIGMAPS.values())

S3_PORT = 9000
RPC_PORT = 9001
# On a pod's loopback, where a job's own servers are unlikely to be.
AGENT_PORT = 29000

# Where clients look for their S3 endpoint, the most specific first.
ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "S3_ENDPOINT_URL", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
