"""What a field of a Secret means."""


def secret_value(text: str) -> str:
    """Without the byte-order mark or the line end that an editor or `echo` leaves."""
    return text.removeprefix("\ufeff").strip()
