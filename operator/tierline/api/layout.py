"""Which shards make up a pool. The operator keeps this on the pool, and hands it to the daemons."""

from pydantic import Field

from tierline.api.base import Model


class Member(Model):
    ordinal: int
    # A shard that comes back with another journal is a new member.
    journal: str
    # The two copies of a write go to different nodes.
    node: str
    # Its journal may hold unflushed writes.
    durable: bool
    # It owns no keys, and goes once what it holds is flushed.
    leaving: bool = False


class Layout(Model):
    # Rises with every change of members.
    epoch: int = 0
    # Names this run of epochs, so that a journal from an earlier pool of the same name is never taken for stale.
    lineage: str = ""
    members: list[Member] = Field(default_factory=list)
    # A removed member may still be running, so its lease must be waited out.
    fenced: bool = False
    # Every unflushed write is in journals on two nodes.
    protected: bool = True
