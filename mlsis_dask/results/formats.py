"""Numbers and users' text, as every display writes them.

This module is sent to schedulers that may lack the package, so it imports nothing of it.
"""

import math
import unicodedata


def probability(value: float) -> str:
    if value in (0, 1):
        return f"{value:.0f}"
    if value > 0.999:
        return f"1 - {1 - value:.2e}" if value < 1 else f"{value:.4f}"
    return f"{value:#.4g}" if value >= 0.01 else f"{value:.3e}"


def bounds(low: float, high: float) -> str:
    return f"{low:.2e} to {high:.2e}"


def number(value: float, digits: int = 5) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 9)}g}"


def percent(value: float | None) -> str:
    if value is None or not value < float("inf"):
        return "unknown"
    return f"{100 * value:.2g}%" if 0 < value < 0.001 else f"{value:.1%}"


def amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def rough_duration(seconds: float) -> str:
    """To the two digits that a forecast is worth at best."""
    units = [(100, 1, "s"), (6000, 60, "min"), (48 * 3600, 3600, "h")]
    unit, name = next(((u, name) for below, u, name in units if seconds < below), (86400, "days"))
    return f"{float(f'{round(seconds) / unit:.2g}'):,.10g} {name}"


def printable(words: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer a display."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c
        for c in words
    )
