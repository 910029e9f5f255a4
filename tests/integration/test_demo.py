import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_local_demo_places_every_reader_at_its_data():
    command = [sys.executable, "-m", "benchmarks.demo_local", "--scale=0.3", "--parts=6"]
    shown = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    shares = {title.strip(): re.findall(r"(\d+)%", rest) for title, rest in re.findall(r"(?m)^(\D+)(.*%) *$", shown)}
    assert shares["Cache, Tierline's placement"][2:] == ["0", "0"]
    assert int(shares["Cache, any node"][2]) > 0
    assert "The three answers are equal" in shown


def test_where_kind_cannot_run_the_demo_says_why_and_runs_the_local_one(tmp_path):
    for name, script in {"uname": "echo Darwin", "docker": "exit 1"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "MAKE": "echo"}
    done = subprocess.run([ROOT / "hack/demo"], env=env, capture_output=True, text=True, check=True)
    assert "Start Docker" in done.stderr
    assert done.stdout.split()[-1] == "demo-local"
