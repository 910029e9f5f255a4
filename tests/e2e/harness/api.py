"""Reads from the API server without kubectl, whose every start costs CPU that the cluster needs."""

import base64
import functools
import json
import os
import ssl
import subprocess
import tempfile
from http.client import HTTPException, HTTPSConnection
from pathlib import Path
from urllib.parse import urlencode

import yaml


@functools.cache
def _server():
    config = yaml.safe_load(Path(os.environ["KUBECONFIG"]).read_text())
    cluster, user = config["clusters"][0]["cluster"], config["users"][0]["user"]
    tls = ssl.create_default_context(cadata=base64.b64decode(cluster["certificate-authority-data"]).decode())
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(base64.b64decode(user["client-certificate-data"]) + base64.b64decode(user["client-key-data"]))
        tls.load_cert_chain(file.name)
    return cluster["server"].removeprefix("https://"), tls


def fetch(path, **query):
    """The text at that path, or None if there is no such thing."""
    host, tls = _server()
    connection = HTTPSConnection(host, context=tls, timeout=60)
    try:
        connection.request("GET", f"{path}?{urlencode(query)}")
        reply = connection.getresponse()
        text = reply.read().decode(errors="replace")
    except HTTPException as error:
        raise OSError(f"GET {path} broke off") from error
    finally:
        connection.close()
    assert reply.status in (200, 404), f"GET {path}: {text[:500]}"
    return text if reply.status == 200 else None


@functools.cache
def _discover():
    return json.loads(subprocess.check_output(["kubectl", "api-resources", "-ojson"]))["resources"]


def _kinds(word):
    """What kubectl would take `word` for: a kind, or a category of them."""
    for _ in range(2):
        for kind in _discover():
            names = {kind["name"], kind["singularName"], *kind.get("shortNames", [])}
            if word in names | {f"{name}.{kind.get('group')}" for name in names}:
                return [kind]
        if found := [kind for kind in _discover() if word in kind.get("categories", [])]:
            return found
        _discover.cache_clear()  # the CRDs may be newer than the list
    raise AssertionError(f"the API server knows no {word}")


def read(namespace, words, name="", selector=""):
    found = []
    for kind in (kind for word in words.lower().split(",") for kind in _kinds(word)):
        version = f"{kind['group']}/{kind['version']}" if kind.get("group") else kind["version"]
        scope = f"/namespaces/{namespace}" if kind["namespaced"] else ""
        path = f"/{'apis' if '/' in version else 'api'}/{version}{scope}/{kind['name']}/{name}".rstrip("/")
        if text := fetch(path, labelSelector=selector):
            reply = json.loads(text)
            found += [
                {"apiVersion": version, "kind": kind["kind"], **one} for one in ([reply] if name else reply["items"])
            ]
    for one in found:
        one["metadata"].pop("managedFields", None)
    return found
