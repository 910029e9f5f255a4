"""Which shards make up a pool. The operator keeps this in the pool's status, and hands it to the daemons."""

from pydantic import Field

from tierline.api.base import Model


class Member(Model):
    """A shard, as identified by its journal."""

    ordinal: int = Field(description="The shard's place in the StatefulSet.")
    journal: str = Field(description="The journal's id. A shard that comes back with another one is a new member.")
    node: str = Field(description="Where it runs. The two copies of a write go to different nodes.")
    durable: bool = Field(description="Whether its journal may hold unflushed writes.")
    leaving: bool = Field(default=False, description="It owns no keys, and goes once what it holds is flushed.")


class Layout(Model):
    """The members of a pool in one epoch. Tierline maintains this; never edit it."""

    epoch: int = Field(default=0, description="Rises with every change of members.")
    members: list[Member] = Field(default_factory=list, description="The shards among which keys are divided.")
    fenced: bool = Field(default=False, description="A removed member may still run, so its lease is waited out.")
    protected: bool = Field(default=True, description="Every unflushed write is in journals on two nodes.")
