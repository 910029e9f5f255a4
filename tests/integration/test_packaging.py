"""An installed Tierline works with no checkout and no development packages."""

import os
import subprocess
import sys
from pathlib import Path

import pyarrow.fs
import pytest
import s3fs
import yaml

from tests.support.clients import read
from tests.support.mount import Mount
from tests.support.serve import KEY_ID, SECRET, Serve

ROOT = Path(__file__).parents[2]
PINS = ROOT / "requirements/runtime.txt"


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
def test_an_installed_tierline_serves_three_clients_and_a_mount(install, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    uv("venv", "--python", sys.executable, "venv")
    commands = tmp_path / "venv/bin"
    install(commands / "python", tmp_path / "dist")
    where = subprocess.check_output([commands / "python", "-c", "import tierline; print(tierline.__file__)"], text=True)
    assert Path(where.strip()).is_relative_to(tmp_path)
    assert subprocess.check_output([commands / "kubectl-tierline", "--version"])

    data = os.urandom(5 * 1024 * 1024)
    serve = Serve(tmp_path / "examples", *yaml.safe_load_all((ROOT / "examples/serve.yaml").read_text()))
    (tmp_path / "examples/part-0").write_bytes(data)
    serve.command[0], url = commands / "tierline", serve.endpoint
    with serve:
        assert read(serve.s3, "examples", "part-0") == data
        arrow = pyarrow.fs.S3FileSystem(access_key=KEY_ID, secret_key=SECRET, region="us-east-1", endpoint_override=url)
        with arrow.open_input_file("examples/part-0") as file:
            assert file.read() == data
        assert s3fs.S3FileSystem(key=KEY_ID, secret=SECRET, endpoint_url=url).cat("examples/part-0") == data
        mount = Mount(url, "s3://examples", tmp_path / "mount")
        mount.command[0] = commands / "tierline"
        with mount:
            assert (mount / "part-0").read_bytes() == data
