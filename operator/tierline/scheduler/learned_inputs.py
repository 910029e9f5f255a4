"""Gives the pods that declare no inputs those that their class and rank read before."""

import time
from collections.abc import Sequence
from contextlib import suppress

from tierline.api.names import MASTER
from tierline.messages.learned_inputs import LEARNED_INPUTS, Learned, Reader
from tierline.scheduler.batch import Member
from tierline.scheduler.daemon_client import Daemons
from tierline.store import StoreError

# Pods that wait for room are matched again and again, with answers up to this old.
_FRESH_SECONDS = 3.0


class LearnedInputs:
    def __init__(self, daemons: Daemons, namespace: str) -> None:
        self._daemons, self._namespace = daemons, namespace
        self._known: dict[Reader, Learned | None] = {}
        self._expires = 0.0

    async def fill(self, members: Sequence[Member], seconds: float) -> None:
        """If the master does not answer in time, they are left with none."""
        if time.time() > self._expires:
            self._known, self._expires = {}, time.time() + _FRESH_SECONDS
        wanting = [(one, Reader(one.pod.job_class, one.pod.run, one.rank)) for one in members if not one.pod.inputs]
        known = self._known
        if new := list({reader for _, reader in wanting} - known.keys()):
            with suppress(StoreError):
                answers = await self._daemons.call(self._namespace, MASTER, LEARNED_INPUTS, new, seconds)
                known |= zip(new, answers, strict=True)
        for member, reader in wanting:
            if (learned := known.get(reader)) and learned.inputs:
                member.learned, member.inputs = learned, [one.url for one in learned.inputs]
                if not member.expected:
                    member.pod.has_learned = True
                    member.pod.shares_input |= learned.shared
