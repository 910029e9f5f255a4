"""For code in an opted-in pod: find cached data, fetch it ahead, and give tasks to the workers near it."""

from tierline.client.assignment import Task, Worker
from tierline.client.client import CachedObject, Client
from tierline.policy.locality import Costs
from tierline.store import StoreError

__all__ = ["CachedObject", "Client", "Costs", "StoreError", "Task", "Worker"]
