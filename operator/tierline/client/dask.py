"""Runs Dask tasks on the workers that are nearest to their data. It needs the `dask` extra."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import distributed

from tierline.api.inputs import Input
from tierline.client import Client, Task, Worker


def map_near_data(
    dask: distributed.Client,
    function: Callable[..., Any],
    items: Sequence[Any],
    *,
    tierline: Client | None = None,
    **options: Any,
) -> list[distributed.Future]:
    """Like `dask.map`, with the items shared out in proportion to the workers' threads.

    The `s3://` URL of an object or a prefix goes where it is cached, a future stays with the worker that holds
    it, and anything else fills the gaps. `options` are passed to `submit`. Unless `allow_other_workers` is False,
    an idle worker may still steal a task.
    """
    threads = dask.nthreads()
    if not threads:
        raise ValueError("the Dask cluster has no workers yet; call wait_for_workers first")
    nodes = dask.run(os.getenv, "TIERLINE_NODE", on_error="ignore")
    share = len(items) / sum(threads.values())
    workers = [Worker(name, nodes.get(name) or "", math.ceil(share * count)) for name, count in threads.items()]

    futures = [item for item in items if isinstance(item, distributed.Future)]
    holders = dask.who_has(futures) if futures else {}
    sizes = dask.nbytes([key for key in holders if holders[key]], summary=False) if futures else {}

    def task(name: str, item: Any) -> Task:
        if isinstance(item, distributed.Future):
            return Task(name, held_by=holders.get(item.key, ()), size=sizes.get(item.key))
        if isinstance(item, str) and item.startswith("s3://"):
            dataset, _, key = item.removeprefix("s3://").partition("/")
            return Task(name, [Input.literal(dataset, key).url])
        return Task(name)

    plan = (tierline or Client()).assign([task(str(number), item) for number, item in enumerate(items)], workers)
    options = {"allow_other_workers": True} | options
    return [dask.submit(function, item, workers=[plan[str(number)]], **options) for number, item in enumerate(items)]
