"""The tables and the picture of docs/performance.md."""

import contextlib
import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax
from matplotlib.figure import Figure as Canvas

from benchmarks.case import Row
from benchmarks.fresh import Figure

DOCS = Path(__file__).parent.parent / "docs"


def _seconds(value: float) -> str:
    scale, unit = next(
        (s, u) for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if value >= s
    )
    return f"{value / (scale or 1e-9):.3g} {unit}"


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def _machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    versions = [f"Python {platform.python_version()}"]
    for name in ("jax", "numba", "scipy", "EoN", "sponet"):
        with contextlib.suppress(PackageNotFoundError):
            versions.append(f"{name} {version(name)}")
    device = jax.devices()[0].device_kind
    return f"{processor}, {os.cpu_count()} cores, JAX on the {device}. {', '.join(versions)}."


def as_markdown(rows: list[Row], figures: list[Figure], skipped: list[str]) -> str:
    """Both tables, misses marked."""
    lines = [
        _machine(),
        "",
        "| case | against | jaxbin | peer | peer / jaxbin | target |",
        "|---|---|--:|--:|--:|--:|",
    ]
    for row in rows:
        ratio = row.theirs / row.ours
        target = _times(row.target) + (" **missed**" if ratio < row.target else "")
        cells = (
            row.case,
            row.against,
            _seconds(row.ours),
            _seconds(row.theirs),
            _times(ratio),
            target,
        )
        lines.append(f"| {' | '.join(cells)} |")
    lines += ["", "| in a new process | measured | target, at most |", "|---|--:|--:|"]
    for case, value, unit, limit in figures:
        unit = unit if unit == "×" else f" {unit}"
        target = (
            "" if limit is None else f"{limit:g}{unit}" + (" **missed**" if value > limit else "")
        )
        lines.append(f"| {case} | {value:.3g}{unit} | {target} |")
    return "\n".join(lines + [f"\nSkipped: {reason}." for reason in skipped])


def write(rows: list[Row], table: str) -> None:
    """Put the table between its markers in the page, and draw the speed-ups."""
    page = DOCS / "performance.md"
    before, _, after = re.split(r"<!-- /?measured -->", page.read_text(encoding="utf-8"))
    page.write_text(
        f"{before}<!-- measured -->\n{table}\n<!-- /measured -->{after}", encoding="utf-8"
    )
    rows = [row for row in reversed(rows) if row.target > 1]
    canvas = Canvas(figsize=(9, 1 + 0.45 * len(rows)), layout="constrained")
    ax, places = canvas.subplots(), range(len(rows))
    ratios = [row.theirs / row.ours for row in rows]
    ax.barh(places, ratios, color="#56B4E9")
    for place, row, ratio in zip(places, rows, ratios, strict=True):
        ax.text(1.15 * max(ratio, row.target), place, _times(ratio), va="center")
    ax.plot([row.target for row in rows], places, "|", color="black", markersize=16, label="target")
    ax.set_yticks(
        places, [f"{row.case}\nagainst {row.against}".replace("`", "") for row in rows], fontsize=8
    )
    ax.set(xscale="log", xlim=(1, 4 * max(ratios)), xlabel="time of the peer / time of jaxbin")
    ax.legend()
    canvas.savefig(DOCS / "performance.png", dpi=100)
