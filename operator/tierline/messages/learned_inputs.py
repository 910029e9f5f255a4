"""How the scheduler asks the master what the pods of a job class read before."""

from msgspec import Struct

from tierline.rpc.calls import Call


class Reader(Struct, frozen=True, array_like=True):
    """A pod, which need not exist yet. The fields are as in `master.Pod`."""

    job_class: str
    run: str
    rank: str


class LearnedInput(Struct, frozen=True, array_like=True, gc=False):
    # Of one key, as `Input.parse` reads it.
    url: str
    # The bytes of it that were read.
    read: int
    prefetch: bool


class Learned(Struct, frozen=True):
    # The name of the run that read them.
    run: str
    inputs: list[LearnedInput]
    # Several pods with no rank read them between them.
    shared: bool = False
    # Its class is not prefetched, since too much of what its runs agreed on was then not read.
    erratic: bool = False


# The reply follows the request.
LEARNED_INPUTS: Call[list[Reader], list[Learned | None]] = Call(
    "master.learned_inputs", list[Reader], list[Learned | None]
)
