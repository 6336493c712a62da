"""What a section reports, and its Markdown."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field


@dataclass
class Target:
    measure: str
    target: str
    measured: str
    is_met: bool

    def cells(self) -> list[str]:
        return [self.measure, self.target, self.measured, "yes" if self.is_met else "**no**"]


@dataclass
class Findings:
    blocks: dict[str, str] = field(default_factory=dict)
    """Markdown, by the name of its place in the page."""
    targets: list[Target] = field(default_factory=list)
    printed: str = ""
    """Markdown that the page has no place for."""


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    rule = ["---" if column < text_columns else "---:" for column in range(len(header))]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *rows])


def targets_table(targets: Iterable[Target]) -> str:
    return table(
        ["Measure", "Target", "Measured", "Met"],
        (target.cells() for target in targets),
        text_columns=4,
    )


def figure(value: float) -> str:
    """Three significant digits: the machine's noise is larger than the fourth."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:#.3g}"


def duration(seconds: float) -> str:
    for unit, scale in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
        if round(seconds * scale, 3) >= 1:
            return f"{figure(seconds * scale)} {unit}"
    return f"{figure(seconds * 1e9)} ns"


def megabytes(value: float) -> str:
    return f"{figure(value)} MB"


def times(ratio: float) -> str:
    return f"{ratio:.2f}x" if ratio < 10 else f"{figure(ratio)}x"
