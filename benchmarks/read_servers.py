"""The servers that the read benchmark compares, each offering one folder as the bucket `data`."""

import getpass
import shutil
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import BIN, Process, free_port
from tests.support.serve import KEY_ID, SECRET, Serve, resource

# One worker is both the slice cache and, on a second port, the origin that fills it.
_NGINX = """
daemon off; user {user}; worker_processes 1; pid {state}/pid; error_log stderr;
events {{ worker_connections 1024; }}
http {{
  access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; open_file_cache max=4096;
  client_body_temp_path {state}/1; proxy_temp_path {state}/2; fastcgi_temp_path {state}/3;
  uwsgi_temp_path {state}/4; scgi_temp_path {state}/5;
  proxy_cache_path {state}/cache keys_zone=slices:16m use_temp_path=off;
  server {{ listen 127.0.0.1:{origin_port}; root {root}; }}
  server {{
    listen 127.0.0.1:{port};
    location = /ready {{ return 200; }}
    location / {{
      slice 1m; proxy_cache slices; proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 1h;
      proxy_set_header Range $slice_range; proxy_http_version 1.1; proxy_pass http://127.0.0.1:{origin_port};
    }}
  }}
}}
"""


@dataclass(frozen=True)
class Server:
    name: str
    process: Process
    url: str


class Nginx(Process):
    def __init__(self, state: Path, settings: str, port: int) -> None:
        state.mkdir()
        (state / "nginx.conf").write_text(settings)
        command = [shutil.which("nginx") or "/usr/sbin/nginx", "-e", "stderr", "-p", state, "-c", state / "nginx.conf"]
        super().__init__(command, state / "log", f"http://127.0.0.1:{port}/ready")

    def kill(self) -> None:
        if self.running:
            self.stop()  # its worker would outlive a kill


def nginx(state: Path, root: Path) -> Server:
    port = free_port()
    settings = _NGINX.format(user=getpass.getuser(), state=state, root=root, port=port, origin_port=free_port())
    return Server("nginx", Nginx(state, settings, port), f"http://127.0.0.1:{port}")


def rclone(state: Path, root: Path) -> Server:
    address = f"127.0.0.1:{free_port()}"
    command = [BIN / "rclone", "serve", "s3", root, "--addr", address, "--auth-key", f"{KEY_ID},{SECRET}"]
    command += ["--config", state / "rclone.conf", "--vfs-cache-mode", "full", "--cache-dir", state]
    command += ["--etag-hash", ""]  # or it would hash the whole object for each request
    return Server("rclone", Process(command, state / "log", env={"GOMAXPROCS": "1"}), f"http://{address}")


def tierline(state: Path, root: Path, medium: str) -> Server:
    tier = resource("CacheTier", "tier", medium=medium, capacity="1Gi")
    serve = Serve(state, tier, resource("Dataset", "data", origin={"path": str(root / "data")}, maxStaleness="1h"))
    return Server("memory" if medium == "Memory" else "disk", serve, serve.endpoint)
