"""How a daemon holds locks at the master. Keys there are whole locations, so Datasets that overlap share them."""

from tierline.rpc.calls import Call
from tierline.store.locks import Held, Hold

HOLD = Call("master.hold", Hold, Held)
