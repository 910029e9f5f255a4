"""The forms that names and paths must have."""

from typing import Annotated

from tierline.api.rules import Text

_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_SUBDOMAIN = f"{_LABEL}([.]{_LABEL})*"
_WORD = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_PRINTABLE = r"[^\x00-\x1f\x7f]"
_DOTS = "(^|/)[.][.]?(/|$)"

NAME = Text(_SUBDOMAIN, "must be a Kubernetes name: lower-case letters, digits, '-' and '.'", 253)
DNS_LABEL = Text(_LABEL, "must be made of lower-case letters, digits and '-'", 63)
LABEL_KEY = Text(f"({_SUBDOMAIN}/)?{_WORD}", "must be a label's key, such as example.com/rack", 317)
LABEL_VALUE = Text(f"({_WORD})?", "must be a label's value: letters, digits, '-', '_' and '.'", 63)
ABSOLUTE_PATH = Text(f"/{_PRINTABLE}+", "must be an absolute path with no '.' or '..' in it", 1024, _DOTS)
RELATIVE_PATH = Text(f"{_PRINTABLE}*", "must not start with '/', nor have a '.' or '..' part", 1024, f"^/|{_DOTS}")

Name = Annotated[str, NAME]
LabelKey = Annotated[str, LABEL_KEY]
LabelValue = Annotated[str, LABEL_VALUE]
AbsolutePath = Annotated[str, ABSOLUTE_PATH]
RelativePath = Annotated[str, RELATIVE_PATH]
