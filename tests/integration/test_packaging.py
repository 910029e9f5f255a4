"""An installed Tierline works with no checkout and no development packages."""

import os
import subprocess
import sys
from pathlib import Path

import pyarrow.fs
import pytest
import s3fs

from tests.support.clients import read, s3_client
from tests.support.processes import Process, free_port

ROOT = Path(__file__).parents[2]
PINS = ROOT / "requirements/runtime.txt"
KEY_ID, SECRET = "reader", "reader-secret-key"


def uv(*args):
    subprocess.run([ROOT / "hack/uv", "--quiet", *args], check=True)


def from_wheel(python, folder):
    uv("build", "--wheel", "--out-dir", folder, ROOT)
    [wheel] = folder.glob("*.whl")
    uv("pip", "install", "--python", python, "--constraint", PINS, wheel)


def from_git(python, _):
    uv("pip", "install", "--python", python, "--requirement", PINS)  # pip would take a minute over these
    commit = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD"], text=True).strip()
    pip = [sys.executable, "-m", "pip", "--python", python]
    subprocess.run([*pip, "install", "--quiet", f"git+{ROOT.as_uri()}@{commit}"], check=True)


@pytest.mark.parametrize("install", [from_wheel, from_git])
def test_an_installed_tierline_serves_three_clients(install, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    uv("venv", "--python", sys.executable, "venv")
    commands = tmp_path / "venv/bin"
    install(commands / "python", tmp_path / "dist")
    where = subprocess.check_output([commands / "python", "-c", "import tierline; print(tierline.__file__)"], text=True)
    assert Path(where.strip()).is_relative_to(tmp_path)
    assert subprocess.check_output([commands / "kubectl-tierline", "--version"])

    data = os.urandom(5 * 1024 * 1024)
    (tmp_path / "sales").mkdir()
    (tmp_path / "sales/part-0").write_bytes(data)
    example = (ROOT / "examples/serve.yaml").read_text()
    (tmp_path / "serve.yaml").write_text(example.replace("/data/sales", str(tmp_path / "sales")))
    address = f"127.0.0.1:{free_port()}"
    url = f"http://{address}"
    command = [commands / "tierline", "serve", "-f", "serve.yaml", "--listen", address, "--state", "state"]
    keys = {"TIERLINE_ACCESS_KEY_ID": KEY_ID, "TIERLINE_SECRET_ACCESS_KEY": SECRET}
    with Process(command, tmp_path / "serve.log", f"{url}/-/ready", keys):
        assert read(s3_client(url, KEY_ID, SECRET), "sales", "part-0") == data
        arrow = pyarrow.fs.S3FileSystem(access_key=KEY_ID, secret_key=SECRET, region="us-east-1", endpoint_override=url)
        with arrow.open_input_file("sales/part-0") as file:
            assert file.read() == data
        assert s3fs.S3FileSystem(key=KEY_ID, secret=SECRET, endpoint_url=url).cat("sales/part-0") == data
