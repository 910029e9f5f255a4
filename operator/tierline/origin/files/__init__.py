"""An origin that is a folder of a file system, which several nodes may share."""

from tierline.origin.files.store import FileOrigin

__all__ = ["FileOrigin"]
