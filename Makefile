SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := help
.NOTPARALLEL:
export PATH := $(CURDIR)/.venv/bin:$(PATH):/usr/sbin
# The tests start hundreds of Python processes, and each would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

CLUSTER := hack/cluster/cluster
VENV := .venv/installed
LOCK := hack/uv pip compile --quiet --python-version 3.11 --no-header --no-annotate
# Runs the rest of the line on a new cluster, and removes the cluster however that ends.
# The make of macOS ignores .SHELLFLAGS.
ON_NEW_CLUSTER := set -e; trap '$(CLUSTER) down' EXIT; $(CLUSTER) up; hack/images load;

.PHONY: help setup check test demo demo-local lint test-local test-e2e test-spark test-kueue bench cluster cluster-down image push generate lock packages machine

help:
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  make %-13s %s\n", $$1, $$2}' Makefile

setup: $(VENV) ## Install tierline, the clients and the test tools into .venv

check: lint ## Lint and the unit tests: quick, with no root, Debian package or cluster
	pytest tests/unit -n 2 --dist loadfile -q

test: machine lint test-local ## Every check: lint, unit, integration, and end to end on a new cluster
	$(ON_NEW_CLUSTER) pytest tests/e2e -v --durations=10

demo-local: $(VENV) ## One job three ways, in a minute and with no cluster: from the origin, cached, and placed
	@python -m benchmarks.demo_local

demo: ## The same as a Job on a new cluster; where kind cannot run, demo-local
	@hack/demo

lint: $(VENV) ## Style, types, layers, and whether the generated files are current
	ruff check
	ruff format --check
	lint-imports
	mypy
	hack/check-generated

# In this order the quick tests come last, so no process is left alone with a slow one.
test-local: $(VENV) packages ## The unit and integration tests, which need no cluster
	$(CLUSTER) tools
	eval "$$($(CLUSTER) env)"; pytest tests/integration tests/unit -n 3 --dist loadfile --no-loadscope-reorder --durations=10

test-e2e: $(VENV) packages ## The end-to-end tests, on the cluster that make cluster left running
	pytest tests/e2e -v

test-spark: machine $(VENV) ## Spark on a new cluster, and its times; not part of make test, for its size
	@hack/packages maven
	$(ON_NEW_CLUSTER) pytest tests/spark -v -s

test-kueue: machine $(VENV) ## Queued Jobs with real Kueue, on a new cluster; not part of make test, for its build
	$(ON_NEW_CLUSTER) pytest tests/kueue -v

bench: $(VENV) packages ## Bytes for each CPU second beside nginx and JuiceFS: cold, warm and from a peer
	python -m benchmarks.throughput

cluster: machine $(VENV) ## A kind cluster with three workers in two racks, and our images on it
	$(CLUSTER) up
	hack/images load
	@echo 'For kubectl and helm: eval "$$($(CLUSTER) env)"'

cluster-down: ## Remove the cluster
	$(CLUSTER) down

image: $(VENV) ## Build the image and print its name
	@hack/images build

push: $(VENV) ## Build the image and push it as IMAGE=registry/name:tag, for PLATFORM=linux/amd64 or the like
	@[[ -n "$${IMAGE:-}" ]] || { echo "Name the image: make push IMAGE=registry.example.com/tierline:0.1.0" >&2; exit 2; }
	@hack/images push "$$IMAGE"

generate: $(VENV) ## Write crds/ and the API reference from the models
	python -m tierline.api.generate

lock: ## Pin the dependencies anew
	$(LOCK) pyproject.toml --group dev -o requirements/dev.txt
	$(LOCK) pyproject.toml -c requirements/dev.txt -o requirements/runtime.txt
	$(LOCK) images/test-tools.in -c requirements/dev.txt -o images/test-tools.txt

machine:
	@$(CLUSTER) check

packages:
	@hack/packages docker-registry e2fsprogs fuse3 memcached microsocks nginx-light prometheus rsync tinyproxy-bin wrk

$(VENV): pyproject.toml requirements/dev.txt
	@echo "Installing the Python packages into .venv." >&2
	@hack/uv venv --quiet --allow-existing --python 3.11 .venv
	@hack/uv pip install --quiet --compile-bytecode --python .venv -r requirements/dev.txt -e .
	@touch $@
