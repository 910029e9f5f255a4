"""The state folder of `tierline serve`: its lock, its key, and how other commands find the process."""

import fcntl
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import Field, ValidationError

from tierline.api.base import Model
from tierline.rpc.address import split_address
from tierline.runtime.files import replace_file

STATE_VARIABLE = "TIERLINE_STATE"
KEY_VARIABLES = ("TIERLINE_ACCESS_KEY_ID", "TIERLINE_SECRET_ACCESS_KEY")
_KEY, _RUNNING = "key.json", "running.json"
Stored = TypeVar("Stored", bound=Model)


class Key(Model):
    version: Literal[1] = 1
    id: str
    secret: str = Field(repr=False)


class Running(Model):
    version: Literal[1] = 1
    rpc: str
    secret: str = Field(repr=False)


def default_root() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "tierline"


@contextmanager
def alone_in(state: Path) -> Iterator[None]:
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (state / "lock").open("w")
    except OSError as error:
        raise OSError(f"cannot keep state in {state}: {error.strerror}") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(f"another tierline serve is using {state}; give this one its own --state") from None
        yield


def given_key() -> Key | None:
    key_id, secret = (os.environ.get(name, "") for name in KEY_VARIABLES)
    if bool(key_id) != bool(secret):
        raise ValueError(
            f"set {KEY_VARIABLES[bool(key_id)]} too, or unset {KEY_VARIABLES[bool(secret)]} to have a key made"
        )
    return Key(id=key_id, secret=secret) if secret else None


def own_key(state: Path) -> Key:
    """Made at the first start, so that clients keep working after a restart."""
    key = _read(state / _KEY, Key)
    if key is None:
        key = Key(id="tierline", secret=secrets.token_hex(20))
        _write(state / _KEY, key)
    return key


@contextmanager
def announced(state: Path, running: Running) -> Iterator[None]:
    _write(state / _RUNNING, running)
    try:
        yield
    finally:
        (state / _RUNNING).unlink(missing_ok=True)


def running_in(state: Path) -> Running | None:
    """A process that was killed leaves its file behind, so its port is tried."""
    if running := _read(state / _RUNNING, Running):
        with suppress(OSError), socket.create_connection(split_address(running.rpc), timeout=5):
            return running
    return None


def all_running() -> list[Path]:
    """Among the default state folders."""
    return [file.parent for file in sorted(default_root().glob(f"*/{_RUNNING}")) if running_in(file.parent)]


def _read(path: Path, model: type[Stored]) -> Stored | None:
    try:
        return model.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValidationError:
        raise ValueError(f"{path} is damaged or from a newer release; delete it, and start serve again") from None


def _write(path: Path, content: Model) -> None:
    replace_file(path, content.model_dump_json().encode(), 0o600)
