"""Runs a section of docs/tutorial.md, and holds what it prints against what the page shows."""

import os
import re
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
# The tests run in what `make setup` and `make cluster` made.
_PRELUDE = "set -eo pipefail\nmake() { :; }\n"


def follow(heading, **env):
    text = (ROOT / "docs/tutorial.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    blocks = re.findall(r"^```(sh|text)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    script = _PRELUDE + "".join(block for kind, block in blocks if kind == "sh")
    with tempfile.TemporaryFile("w+") as output:
        options = {"cwd": ROOT, "env": os.environ | env, "stdin": subprocess.DEVNULL, "start_new_session": True}
        with subprocess.Popen(["bash", "-c", script], stdout=output, stderr=output, **options) as shell:
            try:
                shell.wait(550)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)
        output.seek(0)
        printed = output.read()
    assert shell.returncode == 0, printed
    for line in (line for kind, block in blocks if kind == "text" for line in block.splitlines()):
        assert re.search(_pattern(line), printed), f"the page shows {line!r}, but it printed:\n{printed}"
    return printed


def _pattern(line):
    """Figures and spacing may differ, and an ellipsis stands for anything."""
    stand_ins = {"…": ".*", " ": " +"}
    parts = re.findall(r"\d[\d.]*\d|\d| +|.", line)
    return "".join(r"[\d.]+" if part[0].isdigit() else stand_ins.get(part[0], re.escape(part)) for part in parts)
