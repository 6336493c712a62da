"""Time for a decision against policy size, on logarithmic axes, as SVG."""

import math
from collections.abc import Iterator

Series = dict[str, dict[int, float]]

WIDTH, HEIGHT = 720, 420
LEFT, RIGHT, TOP, BOTTOM = 70, 540, 45, 365
COLOURS = ["#555555", "#d55e00", "#cc79a7", "#0072b2", "#009e73", "#e69f00", "#56b4e9"]


def draw(rivals: Series, own: Series) -> str:
    """Each series maps a number of bindings to seconds. The rivals' lines are dashed."""
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}"'
    return "\n".join(
        [f'{head} font-family="sans-serif" font-size="13">', *_elements(rivals, own), "</svg>", ""]
    )


def _elements(rivals: Series, own: Series) -> Iterator[str]:
    series = rivals | own
    sizes = sorted({size for points in series.values() for size in points})
    powers = [math.log10(seconds) for points in series.values() for seconds in points.values()]
    low, high = math.floor(min(powers)), math.ceil(max(powers))

    def x(size: int) -> int:
        return round(
            LEFT + (RIGHT - LEFT) * math.log(size / sizes[0]) / math.log(sizes[-1] / sizes[0])
        )

    def y(power: float) -> int:
        return round(BOTTOM - (BOTTOM - TOP) * (power - low) / (high - low))

    yield f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>'
    yield _text(LEFT, 24, "Time for one allowed decision, in process")
    yield _text((LEFT + RIGHT) // 2, HEIGHT - 12, "Bindings in the policy", "middle")
    for power in range(low, high + 1):
        unit = ("ns", "µs", "ms", "s")[power // 3 + 3]
        yield f'<path d="M{LEFT} {y(power)}H{RIGHT}" stroke="#dddddd"/>'
        yield _text(LEFT - 8, y(power) + 4, f"{10 ** (power % 3)} {unit}", "end")
    for size in sizes:
        yield f'<path d="M{x(size)} {TOP}V{BOTTOM}" stroke="#dddddd"/>'
        yield _text(x(size), BOTTOM + 20, f"{size:,}", "middle")
    for row, ((name, points), colour) in enumerate(zip(series.items(), COLOURS, strict=True)):
        dashes = ' stroke-dasharray="6 4"' if name in rivals else ""
        stroke = f'fill="none" stroke="{colour}" stroke-width="2"{dashes}'
        corners = [(x(size), y(math.log10(seconds))) for size, seconds in points.items()]
        yield f'<polyline points="{" ".join(f"{a},{b}" for a, b in corners)}" {stroke}/>'
        yield from (f'<circle cx="{a}" cy="{b}" r="3" fill="{colour}"/>' for a, b in corners)
        legend = TOP + 10 + 22 * row
        yield f'<path d="M{RIGHT + 16} {legend}h26" {stroke}/>'
        yield _text(RIGHT + 48, legend + 4, name)


def _text(x: int, y: int, text: str, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>'
