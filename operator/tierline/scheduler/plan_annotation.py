"""The plan for one pod. It is kept on the pod, so it outlives the scheduler and anyone can read it."""

import heapq
from collections.abc import Mapping

from msgspec import DecodeError, Struct, json

from tierline.api.names import PLAN
from tierline.api.units import format_size
from tierline.messages.learned_inputs import Learned

VERSION = 1
_MAX_EXAMPLES = 3


class Option(Struct, frozen=True, rename="camel", omit_defaults=True):
    """What the pod's input would cost on one node."""

    node: str
    # The mean over its bytes, where local memory is 1.
    score: float
    # Bytes on the node by tier, on their way there, and elsewhere in its rack.
    tiers: dict[str, int] = {}
    arriving: int = 0
    in_rack: int = 0
    # Why the pod could not have it, if it could not.
    obstacle: str = ""


class Lesson(Struct, frozen=True, rename="camel", omit_defaults=True):
    """Where a pod's inputs came from, if it declares none."""

    job_class: str
    run: str
    rank: str = ""
    # Those that it read most of, and how many of them all may be prefetched.
    examples: list[str] = []
    agreed: int = 0
    erratic: bool = False

    @staticmethod
    def of(job_class: str, rank: str, learned: Learned) -> "Lesson":
        examples = [one.url for one in heapq.nlargest(_MAX_EXAMPLES, learned.inputs, key=lambda one: one.read)]
        agreed = sum(one.prefetch for one in learned.inputs)
        return Lesson(job_class, learned.run, rank, examples, agreed, learned.erratic)


class Plan(Struct, frozen=True, rename="camel", omit_defaults=True):
    version: int
    # None if there was no room, or if the pod claims devices.
    node: str | None = None
    # How many it has, and their size as far as it was known.
    inputs: int = 0
    input_bytes: int = 0
    learned: Lesson | None = None
    # The planned node and the best that hold some of the input, cheapest first.
    options: list[Option] = []
    # The score of the best racks' other nodes.
    racks: dict[str, float] = {}
    rack_label: str = ""
    # How many pods were matched together, counting those that their Jobs were about to create.
    batch: int = 1
    executor: bool = False
    devices: bool = False
    # Why the location of its data is not known, if it is not.
    blind: str = ""
    # Inputs that do not exist or could not be looked up.
    problems: list[str] = []

    def encode(self) -> str:
        return json.encode(self).decode()

    @staticmethod
    def of(annotations: Mapping[str, str]) -> "Plan | None":
        try:
            plan = json.decode(annotations.get(PLAN, ""), type=Plan)
        except (DecodeError, RecursionError):
            return None
        return plan if plan.version == VERSION else None

    def option(self, node: str | None) -> Option | None:
        return next((option for option in self.options if option.node == node), None)


def explain_placement(plan: Plan | None, node: str | None) -> str:
    """Why a pod is on `node` or, with None, where it is meant to go."""
    lead = f"Placed on {node}" if node else "Not placed yet"
    if plan is None:
        return f"{lead}, with no plan: it named its node, or its gate was lifted while Tierline's scheduler was away."
    if plan.devices:
        parts = [f"{lead}: kube-scheduler chooses among the nodes that have the devices it claims, by its data"]
    elif plan.node is None:
        parts = [f"{lead}: no node had room for it when its gate was lifted"]
    elif node in (None, plan.node):
        company = "for its share of the executors' input" if plan.executor else f"in a batch of {plan.batch}"
        parts = [f"{lead}, as planned {company}" if node else f"Planned to run on {plan.node} {company}"]
    else:
        parts = [f"{lead}: it was planned for {plan.node}, which kube-scheduler did not offer or did not choose"]
    if lesson := plan.learned:
        whose = f"rank {lesson.rank} of {lesson.job_class}" if lesson.rank else lesson.job_class
        parts.append(f"Its input is what {whose} read in the run {lesson.run}")
    return ". ".join(parts + _about_data(plan, node or plan.node)) + "."


def explain_lesson(plan: Plan, lesson: Lesson) -> str:
    more = f" and {plan.inputs - len(lesson.examples)} more" if plan.inputs > len(lesson.examples) else ""
    if lesson.erratic:
        prefetch = "Nothing is prefetched, since its runs differ too much"
    elif plan.executor or not lesson.agreed:
        prefetch = "Nothing is prefetched" + (" for executors" if plan.executor else " until two runs agree")
    else:
        prefetch = f"Two runs agreed on {lesson.agreed} of {plan.inputs}, which may be prefetched"
    return f"Learned: {', '.join(map(repr, lesson.examples))}{more}. {prefetch}."


def _about_data(plan: Plan, node: str | None) -> list[str]:
    spread = "so it goes to the least busy node that has a cache, if one has room"
    if plan.blind:
        return [f"Its data could not be located ({plan.blind}), {spread}"]
    if not any(option.tiers or option.arriving for option in plan.options):
        why = "None of its input is cached" if plan.inputs else "It has no inputs, declared or learned"
        return [f"{why}, {spread}"]
    here, best = plan.option(node), plan.options[0]
    parts = [f"Of its {format_size(plan.input_bytes)} input, {describe_option(here, plan)}"] if here else []
    # Executors read only a share each, so the node with the most is not the best for all of them.
    if not here or (best.score < here.score and not plan.executor):
        reason = best.obstacle or ("its room saved other pods more" if node == plan.node else "it was not available")
        parts.append(f"{best.node} would have been best, where {describe_option(best, plan)}, but {reason}")
    return parts


def describe_option(option: Option, plan: Plan) -> str:
    shares = {f"in the node's {tier} tier": size for tier, size in option.tiers.items()}
    shares |= {"being prefetched to the node": option.arriving, "on other nodes of its rack": option.in_rack}
    shares["in other racks or at the origin"] = plan.input_bytes - sum(shares.values())
    total = plan.input_bytes or 1
    return ", ".join(f"{size / total:.0%} is {where}" for where, size in shares.items() if size > 0)
