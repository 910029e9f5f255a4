"""The source of the released versions, taken from the repository's history."""

import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Oldest first.
RELEASES = ["51ba6ac", "2259ec2"]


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
        # A copy, since processes may share theirs.
        process.env = {name: value for name, value in process.env.items() if name != "PYTHONPATH"}
        if tree:
            process.env["PYTHONPATH"] = str(tree / "operator")
