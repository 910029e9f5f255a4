from tests.unit.master.model import state_of, version
from tests.unit.master.test_state import pass_time
from tierline.messages.master import Pod, Pods

QUEUED = Pods([Pod("running", "running", "running")], ["waits"], {"waits": "its inputs"})


def prefetch(slave, *keys, pod="waits", group="its inputs"):
    for key in keys:
        slave.fetch(version(key), pod=pod, purpose="prefetch", group=group)
        slave.report()


def test_a_queued_job_evicts_what_is_cold_but_nothing_pinned_or_in_use():
    state, (slave,) = state_of(1, {"memory": 3}, warm=[{"prefix": "pinned", "pin": True}])
    state.pods.update(QUEUED)
    for key, pod in (("pinned", "gone"), ("in use", "running"), ("cold", "gone")):
        slave.read(version(key), pod)
    prefetch(slave, "a", "b")
    assert slave.keys() == {"pinned", "in use", "a"}


def test_its_input_stays_for_as_long_as_it_waits(monkeypatch):
    state, (slave,) = state_of(1, {"memory": 1})
    state.pods.update(QUEUED)
    prefetch(slave, "a")
    for pods, kept in ((QUEUED, "a"), (Pods(QUEUED.pods, ["waits"]), "b")):
        pass_time(monkeypatch, 3600)
        state.pods.update(pods)
        prefetch(slave, "b", pod="running", group="other")
        assert slave.keys() == {kept}
