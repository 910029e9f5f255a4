"""Draws the ratios of the benchmarks' last runs into docs/design/charts/."""

import argparse
import json
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from benchmarks.report import RESULTS, Row

CHARTS = Path(__file__).parents[1] / "docs" / "design" / "charts"


def draw(name: str) -> None:
    rows = [Row(**row) for row in json.loads((RESULTS / f"{name}.json").read_text())]
    rows = [row for row in rows if row.unit == "x" and row.target][::-1]
    figure = Figure(figsize=(8, 0.9 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    names = [row.measure for row in rows]
    axes.barh(names, [row.value for row in rows], color="#4c8fc7")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlabel("Ratio")
    axes.spines[["top", "right"]].set_visible(False)
    CHARTS.mkdir(exist_ok=True)
    figure.savefig(CHARTS / f"{name}.svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["reads", "burst"])
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "tierline", "font.size": 9})
    for name in parser.parse_args().names:
        draw(name)


if __name__ == "__main__":
    main()
