"""A byte-checking load in a team's namespace, and what a drill may ask of it."""

import json
import uuid
from pathlib import Path

from tests.e2e.harness import load_pod
from tests.e2e.harness.cluster import eventually


class Load:
    """`work` names loops such as "read data", "write data" and "upload data": a method of the pod, and a bucket."""

    def __init__(self, team, node, work):
        self.team, self.work, self.pod = team, work, f"load-{uuid.uuid4().hex[:6]}"
        script = Path(load_pod.__file__).read_text()
        team.apply(team.pod(self.pod, script, node=node, env={"WORK": ",".join(work), "SLAVES_KEY": team.key}))
        self.goes_on()

    def tally(self):
        found = json.loads(eventually(lambda: self.team.log(self.pod, tailLines=1)))
        if found["wrong"]:
            raise RuntimeError(f"wrong bytes: {found['wrong']}")
        return found

    def goes_on(self, work=None):
        """Wait until each loop has begun and ended a round from now on."""
        before = self.tally()["done"]

        def advanced():
            now = self.tally()
            stuck = [one for one in work or self.work if now["done"].get(one, 0) < before.get(one, 0) + 2]
            assert not stuck, f"{stuck} made no progress: {now['last_errors']}"
            return True

        eventually(advanced)

    def stop(self):
        self.team.kubectl("exec", self.pod, "--", "touch", load_pod.STOP)
        eventually(lambda: self.tally()["stopped"])

    def lost(self, lakes):
        """The keys whose origin holds neither the last acknowledged value nor a later one. Call `stop` first."""
        lost = {}
        for name, (acknowledged, attempted, size) in self.tally()["written"].items():
            bucket, key = name.split("/")
            data = lakes[bucket].get(key)
            found = 0 if data is None else load_pod.version_of(key, data, size)
            if found is None or not acknowledged <= found <= attempted:
                lost[name] = f"holds {found}, not {acknowledged} to {attempted}"
        return lost
