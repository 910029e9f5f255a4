"""Writes crds/ and docs/reference/api.md from the models. The chart reads crds/ through a link."""

import argparse
import sys
from pathlib import Path
from typing import Any

import yaml

from tierline.api.crd import definition
from tierline.api.reference import reference
from tierline.api.resources import KINDS

_NOTICE = "# Written by `make generate` from operator/tierline/api. Do not edit.\n"


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def outputs() -> dict[str, str]:
    crds = {
        f"crds/{model.plural}.yaml": _NOTICE + yaml.dump(definition(model), Dumper=_Dumper, sort_keys=False, width=110)
        for model in KINDS.values()
    }
    return {**crds, "docs/reference/api.md": reference()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a file is out of date")
    parser.add_argument("--root", type=Path, default=Path(), help="the repository (default: here)")
    options = parser.parse_args(arguments)
    wanted = {options.root / name: text for name, text in outputs().items()}
    stale = [path for path, text in wanted.items() if not path.exists() or path.read_text() != text]
    strays = sorted(set(options.root.glob("crds/*.yaml")) - wanted.keys())
    if options.check and (stale or strays):
        sys.exit(f"out of date: {', '.join(map(str, stale + strays))}; run make generate")
    for path in stale:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(wanted[path])
    for path in strays:
        path.unlink()


if __name__ == "__main__":
    main()
