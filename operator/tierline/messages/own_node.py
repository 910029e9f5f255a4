"""How a pod's agent finds the slave of its own node, and reaches another's."""

from msgspec import Struct

from tierline.rpc.calls import Call, Empty

# A connection to a slave's RPC port that begins with this goes on as S3 over TLS.
S3_OVER_TLS = b"\x01"


class Whereabouts(Struct, frozen=True):
    node: str
    # HOST:PORT of its calls, and of its plain S3 endpoint.
    address: str
    endpoint: str
    ready: bool
    encryption: bool


WHEREABOUTS = Call("slave.whereabouts", Empty, Whereabouts)
# From a node's name to the address of its slave's calls, which is empty if it has none.
SLAVE_OF = Call("master.slave_of", str, str)
