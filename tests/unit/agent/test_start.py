import subprocess
import sys

LOAD = """
import sys
from tierline.cli.main import build_app
build_app("agent")
import tierline.agent.run
print(*sys.modules)
"""


def test_an_agent_starts_without_the_heavy_libraries():
    loaded = subprocess.run([sys.executable, "-c", LOAD], capture_output=True, text=True, check=True).stdout.split()
    assert "tierline.agent.server" in loaded
    assert {"pydantic", "botocore", "cryptography", "yaml", "rich"}.isdisjoint(loaded)
