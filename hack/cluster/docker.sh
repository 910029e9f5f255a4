# shellcheck shell=bash
# The cluster's commands for a Docker engine: stock kind and stock images, with the same nodes and labels.
# Untested: the project's own machines have no Docker engine.

tools() {
  local package
  for package in sigs.k8s.io/kind k8s.io/kubernetes/cmd/kubectl helm.sh/helm/v4/cmd/helm; do
    command -v "${package##*/}" >/dev/null && continue
    command -v go >/dev/null || { echo "Install ${package##*/}, or Go to build it." >&2; return 1; }
    say "build ${package##*/}"
    go -C "$HERE/tools" build -o "$CACHE/bin/" "$package"
  done
}

up() {
  tools
  down
  mkdir -p "$STATE/shared"
  sed -n '/^kind:/p; /^apiVersion:/p; /^nodes:/,$p' "$HERE/kind.yaml" >"$STATE/kind.yaml"
  (cd "$STATE" && kind create cluster --name "$NAME" --config kind.yaml --wait 180s)
}

down() {
  command -v kind >/dev/null || return 0
  # Pods wrote there as other users.
  docker exec "$NAME-worker" find /shared -mindepth 1 -delete 2>/dev/null || true
  kind delete cluster --name "$NAME"
  rm -rf "$STATE"
}

load() { kind load docker-image --name "$NAME" "$1"; }
has() { docker image inspect "$1" &>/dev/null; }
build_image() { docker build "$@"; }
push() { docker tag "$1" "$2" && docker push "$2"; }
nodes() { docker "$@"; }
