"""The source of the released versions, taken from the repository's history."""

import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
# One commit for each version of the API and the stored formats.
RELEASES = ["51ba6ac"]


def unpack(commit, folder):
    """The release's whole tree, in `folder`."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    assert not archive.returncode, f"these tests need the history (git fetch --unshallow): {archive.stderr.decode()}"
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
    return folder


def run_from(tree, *processes):
    """From their next start on, they run that tree's code, or with None today's."""
    for process in processes:
        process.env.pop("PYTHONPATH", None)
        if tree:
            process.env["PYTHONPATH"] = str(tree / "operator")
