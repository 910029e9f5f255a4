"""The call by which other commands learn what a `tierline serve` is running."""

from tierline.messages.config import LiveConfig
from tierline.rpc.calls import Call, Empty
from tierline.rpc.server import RpcServer

# The reply is its `Config` as JSON, without the origins' keys.
DESCRIBE = Call("serve.describe", Empty, str)


def describe_on(server: RpcServer, config: LiveConfig) -> None:
    async def describe(_: Empty) -> str:
        return config.current.model_dump_json(exclude={"datasets": {"__all__": {"credentials"}}})

    server.on_call(DESCRIBE, describe)
