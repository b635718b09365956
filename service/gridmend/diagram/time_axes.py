"""Draws panels over a common axis of time, as SVG elements with no styles or scripts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from html import escape

WIDTH, LEFT, RIGHT = 1000, 130, 790
_LEGEND_X, LEGEND_ROW = RIGHT + 16, 17
_TICK_STEPS_MIN = (5, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10_080, 20_160)


@dataclass(frozen=True)
class Scale:
    """Maps values from `low` to `high` onto a panel's height."""

    low: float
    high: float
    top: float
    height: float

    def y(self, value: float) -> float:
        return self.top + self.height * (self.high - value) / (self.high - self.low)


@dataclass
class Sheet:
    """A drawing that grows downwards. A position in time is a count of periods."""

    start: datetime
    period_min: float
    periods: int
    ink: str
    bottom: float = 0.0
    parts: list[str] = field(default_factory=list)

    def x(self, period: float) -> float:
        return LEFT + (RIGHT - LEFT) * period / self.periods

    def add(self, tag: str, body: str = "", tip: str = "", **attributes: object) -> None:
        """Adds an element. `body` is its text, and `tip` shows when the pointer rests on it."""
        pairs = (
            f'{name.replace("_", "-")}="{round(v, 2) if isinstance(v, float) else v}"'
            for name, v in attributes.items()
        )
        title = f"<title>{plain(tip)}</title>" if tip else ""
        self.parts.append(f"<{tag} {' '.join(pairs)}>{plain(body)}{title}</{tag}>")

    def text(self, x: float, y: float, words: str, most: int = 200, **attributes: object) -> None:
        short = words if len(words) <= most else words[: most - 1] + "\u2026"
        self.add("text", short, words * (short != words), x=x, y=y, fill=self.ink, **attributes)

    def rule(self, path: str, opacity: float) -> None:
        self.add("path", d=path, stroke=self.ink, opacity=opacity, fill="none")

    def panel(self, title: str, height: float) -> float:
        """Adds a panel's title and its axis of time, and returns the panel's top."""
        self.text(LEFT, self.bottom + 22, title, font_weight=600, font_size=13)
        top = self.bottom + 32
        self.bottom = top + height + 20
        minutes = self.period_min * self.periods
        step = next((s for s in _TICK_STEPS_MIN if minutes / s <= 12), _TICK_STEPS_MIN[-1])
        first = -(self.start.hour * 60 + self.start.minute + self.start.second / 60)
        first %= min(step, 1440)
        for tick in range(math.floor((minutes - first) / step) + 1):
            time = self.start + timedelta(minutes=(minute := first + tick * step))
            x, is_midnight = self.x(minute / self.period_min), not (time.hour or time.minute)
            self.rule(f"M{x:.1f} {top}v{height + 4}", 0.3 if is_midnight else 0.1)
            label = f"{time:%a} {time.day}" if is_midnight else f"{time:%H:%M}"
            weight = 600 if is_midnight else 400
            self.text(x, top + height + 16, label, text_anchor="middle", font_weight=weight)
        return top

    def scaled_panel(self, title: str, height: float, low: float, high: float) -> Scale:
        """Adds a panel whose scale has round marks, and covers `low` to `high`."""
        rough = max(high - low, 1e-3) / 6
        power = 10 ** math.floor(math.log10(rough))
        step = power * next(size for size in (1, 2, 5, 10) if size * power >= rough)
        least, most = math.floor(low / step + 1e-9), max(math.ceil(high / step - 1e-9), 1)
        scale = Scale(least * step, most * step, self.panel(title, height), height)
        for mark in range(least, most + 1):
            y, value = scale.y(mark * step), mark * step
            self.rule(f"M{LEFT} {y:.1f}H{RIGHT}", 0.1 if mark else 0.6)
            label = f"{value:,.0f}" if step >= 1 else f"{value:g}"
            self.text(LEFT - 8, y + 4, label, text_anchor="end")
        return scale

    def steps(self, scale: Scale, values: Sequence[float]) -> str:
        """Returns the outline of one value for each period, from the left."""
        path = f"M{LEFT} {scale.y(values[0]):.1f}"
        for at in range(1, len(values)):
            if values[at] != values[at - 1]:
                path += f"H{self.x(at):.1f}V{scale.y(values[at]):.1f}"
        return f"{path}H{RIGHT}"

    def band(self, scale: Scale, lows: Sequence[float], highs: Sequence[float]) -> str:
        """Returns the outline of the area between two values for each period."""
        path = f"{self.steps(scale, highs)}V{scale.y(lows[-1]):.1f}"
        for at in range(len(lows) - 1, 0, -1):
            if lows[at] != lows[at - 1]:
                path += f"H{self.x(at):.1f}V{scale.y(lows[at - 1]):.1f}"
        return f"{path}H{LEFT}Z"

    def legend(self, top: float, entries: Iterable[tuple[str, dict[str, object]]]) -> None:
        """Lists labels beside a panel. Each has the attributes of its line or its area."""
        for at, (label, look) in enumerate(entries):
            y = top + LEGEND_ROW * at
            shape = (
                f"M{_LEGEND_X} {y + 6}h16" if "stroke" in look else f"M{_LEGEND_X} {y}h16v12h-16Z"
            )
            self.add("path", "", "", d=shape, **look)
            self.text(_LEGEND_X + 22, y + 10, label, 28)


def plain(text: str) -> str:
    """Escapes a user's text, and drops the characters that XML forbids."""
    return escape("".join(letter for letter in text if letter.isprintable()))
