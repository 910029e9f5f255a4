# Pinned packages, compiled to bytecode, in a layer that rarely changes. Built by hack/images.
# The context holds requirements.txt and, where the build has no network, the wheels.
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}
ARG PIP_NO_INDEX=0
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin PYTHONUNBUFFERED=1
RUN --mount=type=bind,target=/context \
    { [ -d /opt/venv ] || python3 -m venv /opt/venv; } && \
    /opt/venv/bin/pip install --quiet --no-cache-dir --no-deps --find-links /context -r /context/requirements.txt
