"""Objects by which a job tells others that its output is whole."""


def is_success(key: str) -> bool:
    return key.rpartition("/")[2] == "_SUCCESS"


def is_marker(key: str, size: int | None) -> bool:
    """`size` is None if it is not known."""
    return is_success(key) or (size == 0 and not key.endswith("/"))
