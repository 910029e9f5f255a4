"""Names and ports that more than one role must agree on."""

GROUP = "tierline.io"
VERSION = "v1alpha1"

COMPONENT_LABEL = "app.kubernetes.io/component"
PROFILE_LABEL = f"{GROUP}/profile"

INPUTS = f"{GROUP}/inputs"
ROLE = f"{GROUP}/role"
JOB_CLASS = f"{GROUP}/job-class"
DISK_USE = f"{GROUP}/disk-use"
SCRATCH = f"{GROUP}/scratch"
INJECT = f"{GROUP}/inject"
ABANDON_UNFLUSHED = f"{GROUP}/abandon-unflushed"

GATE = f"{GROUP}/placement"
SCHEDULER_NAME = "tierline"
SCRATCH_BUCKET = "scratch"

# In each team's namespace.
ENDPOINT_SERVICE = "tierline"
PEERS_SERVICE = "tierline-peers"
MASTER_SERVICE = "tierline-master"
PREFETCHER_SERVICE = "tierline-prefetcher"
KEY_SECRET = "tierline-key"
KEY_FIELD = "key"
CONFIG_SECRET = "tierline-config"
CONFIG_FIELD = "config.json"
NOTEBOOK_CONFIGMAP = "tierline-learned"

S3_PORT = 9000
RPC_PORT = 9001
