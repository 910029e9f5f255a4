"""What a pass has to say about one resource, and the status that follows from it."""

from dataclasses import dataclass, field

from tierline.api.status import Reason, Status
from tierline.kube.kinds import Manifest

READY = "Ready"
_MAX_MESSAGE = 800
_ROUTINE = (Reason.UPDATING, Reason.NOT_ATTACHED, Reason.WARMING, Reason.UNFLUSHED, Reason.UNINSTALLED)
_NO_NEWS = (
    (READY, Reason.STARTING),
    ("Persistent", Reason.READY),
    ("Persistent", Reason.NEEDS_HOST_PATH),
    ("WithinLimits", Reason.READY),
)


@dataclass(frozen=True)
class Verdict:
    """A condition without its times. Keep clocks out of `message`: each change of it is a write."""

    holds: bool
    reason: Reason
    message: str = ""


FINE = Verdict(True, Reason.READY)


@dataclass(frozen=True)
class Report:
    ready: Verdict
    # The kind's status model. Its conditions are filled in from here.
    figures: Status = field(default_factory=Status)
    # Further conditions, by type.
    others: dict[str, Verdict] = field(default_factory=dict)
    # It keeps its finalizer, and so cannot go.
    held: bool = False


def status_of(report: Report, before: Manifest, generation: int, now: str) -> Manifest:
    earlier = {condition["type"]: condition for condition in before.get("conditions", [])}
    conditions = []
    for name, verdict in {READY: report.ready, **report.others}.items():
        state, old = str(verdict.holds), earlier.get(name, {})
        conditions.append(
            {
                "type": name,
                "status": state,
                "reason": verdict.reason.value,
                "message": verdict.message[:_MAX_MESSAGE],
                "observedGeneration": generation,
                "lastTransitionTime": old["lastTransitionTime"] if old.get("status") == state else now,
            }
        )
    figures = report.figures.model_dump(mode="json", exclude_none=True)
    return {**figures, "observedGeneration": generation, "conditions": conditions}


def news(before: Manifest, after: Manifest) -> list[Manifest]:
    """The conditions that deserve an Event: each turn, and a first word unless it is the expected one."""
    earlier = {old["type"]: (old["status"], old["reason"]) for old in before.get("conditions", [])}
    return [
        new
        for new in after["conditions"]
        if earlier.get(new["type"]) != (new["status"], new["reason"])
        and (new["type"] in earlier or (new["type"], new["reason"]) not in _NO_NEWS)
    ]


def is_alarming(condition: Manifest) -> bool:
    return bool(condition["status"] == "False" and condition["reason"] not in _ROUTINE)
