"""Manifests that run a Python script in the test image, under the restricted profile."""

import textwrap

from tierline.api import names

# No client may look for a region or for keys anywhere but in its environment.
_ENV = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_REGION": "us-east-1",
    "AWS_DEFAULT_REGION": "us-east-1",
    "HOME": "/tmp",
}


def pod_spec(image, script, node=None, env=None, requests=None, claim=None):
    """A `claim` is mounted at /claim."""
    volumes = {"tmp": {"emptyDir": {}}} | ({"claim": {"persistentVolumeClaim": {"claimName": claim}}} if claim else {})
    container = {
        "name": "main",
        "image": image,
        # The kubelet would expand $(NAME) and $$.
        "command": ["python", "-c", textwrap.dedent(script).replace("$", "$$")],
        "env": [{"name": name, "value": str(value)} for name, value in (_ENV | (env or {})).items()],
        "resources": {"requests": requests or {}},
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [{"name": name, "mountPath": f"/{name}"} for name in volumes],
    }
    return {
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 1,
        "automountServiceAccountToken": False,
        "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
        "nodeSelector": {"kubernetes.io/hostname": node} if node else {},
        "containers": [container],
        "volumes": [{"name": name, **source} for name, source in volumes.items()],
    }


def template(image, script, profile="default", inputs=None, annotations=None, **spec):
    """With `profile=None` the pod does not opt in."""
    return {
        "metadata": {
            "labels": {names.PROFILE_LABEL: profile} if profile else {},
            "annotations": ({names.INPUTS: inputs} if inputs else {}) | (annotations or {}),
        },
        "spec": pod_spec(image, script, **spec),
    }
