"""A result in words. The terminal, the notebook and the report all say the same."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

Facts = Mapping[str, Any]
"""What `Result.to_dict` returns."""
_LIMITS_SHOWN = 6
_DATA_SHOWN = 10
_NO_ERROR_BAR = {
    method: f": {method} approximates the limit state by {shape}, and cannot know its own error"
    for method, shape in (("FORM", "planes"), ("SORM", "paraboloids"))
}


def text(facts: Facts) -> str:
    lines = [title(facts)]
    if not facts["converged"]:
        lines.append(f"NOT CONVERGED, so there is no answer: {facts['reason']}")
    rows = answer(facts) + effort(facts)
    width = max(len(label) for label, _ in rows)
    lines += [f"  {label:<{width}}  {value}" for label, value in rows]
    lines += [f"Warning: {warning}" for warning in facts["warnings"]]
    return "\n".join(map(printable, lines))


def title(facts: Facts) -> str:
    return f"{facts['name'] or 'Failure probability'}, by {facts['method']}"


def answer(facts: Facts) -> list[tuple[str, str]]:
    """Labels and values. A run that did not converge gets none of an answer's labels."""
    low, high = facts["interval"]
    bounds = f"{probability(low)} to {probability(high)}"
    if not facts["converged"]:
        reached = facts["probability"]
        rows = [("Stopped at", f"{reached:.1e}, not to be relied on")] if reached else []
        return rows + ([("Rough 95% range", bounds)] if (low, high) != (0, 1) else [])
    beta = facts["beta"]
    return [
        ("Failure probability", probability(facts["probability"])),
        ("95% interval", bounds + _NO_ERROR_BAR.get(facts["method"], "")),
        ("Coefficient of variation", percent(facts["cov"])),
        ("Reliability index", "not finite" if beta is None else f"{beta:.3f}"),
        *_by_form(facts.get("form_probability")),
        *_over_fits(facts.get("fit_range")),
        *_by_limit(facts.get("limits", {})),
        *_at_size_zero(facts.get("mesh")),
    ]


def _at_size_zero(mesh: Facts | None) -> list[tuple[str, str]]:
    if not mesh:
        return []
    if mesh["reason"]:
        return [("Mesh error", mesh["reason"])]
    centre, low, high = (probability(mesh[name]) for name in ("probability", "lower", "upper"))
    order = "the two finest agree" if mesh["order"] is None else f"order {mesh['order']:.2f}"
    return [("At mesh size 0", f"{centre} ({low} to {high}; {order})")]


def _by_form(value: float | None) -> list[tuple[str, str]]:
    if value is None:
        return []
    return [("FORM would give", f"about {value:.2g}, at the most likely failure points")]


def _by_limit(limits: Mapping[str, Facts]) -> list[tuple[str, str]]:
    if len(limits) < 2:
        return []
    learnt = {name: own for name, own in limits.items() if own["probability"] is not None}
    likeliest = sorted(learnt, key=lambda name: -learnt[name]["probability"])
    shown = [
        f"{name} {probability(learnt[name]['probability'])}"
        + f" (cov {percent(learnt[name]['cov'])})" * (learnt[name]["cov"] is not None)
        for name in likeliest
    ] + [f"{name} not learnt" for name in limits if name not in learnt]
    more = len(shown) - _LIMITS_SHOWN
    return [("By limit", "; ".join(shown[:_LIMITS_SHOWN]) + f"; and {more} more" * (more > 0))]


def _over_fits(found: Facts | None) -> list[tuple[str, str]]:
    if not found:
        return []
    low, high = (
        f"{'roughly ' * found[f'{end}_extrapolated']}{found[end]:.2g}" for end in ("lower", "upper")
    )
    return [("Range over plausible fits", f"{low} to {high}")]


def _measurements(read: Mapping[str, str]) -> list[tuple[str, str]]:
    rows = [(f"Data for {name}", words) for name, words in read.items()]
    if len(rows) > _DATA_SHOWN:
        rest = f"{len(rows) - _DATA_SHOWN} more inputs, which to_dict() and --json list"
        rows[_DATA_SHOWN:] = [("Data for", rest)]
    return rows


def effort(facts: Facts) -> list[tuple[str, str]]:
    levels = len(facts["evaluations"])
    rows = _measurements(facts.get("measurements", {}))
    if facts["level"] != levels - 1:
        rows.append(("Level reached", f"{facts['level']} (the finest is {levels - 1})"))
    if facts["runs"] > 1:
        rows.append(("Independent runs", f"{facts['runs']:,}"))
    rows.append(("Cost", f"{amount(facts['cost'])} {'finest-level ' * (levels > 1)}solves"))
    # Results of older releases have neither of these two facts.
    spent, errors = facts.get("spent", {}), facts.get("learned_errors")
    if spent.keys() - {"estimating"}:
        rows.append(("Spent on", ", ".join(f"{what} {amount(x)}" for what, x in spent.items())))
    if errors:
        wrong = f"wrong in {errors['wrong']:,} of {errors['checks']:,} checks"
        rows.append(
            ("Learned model", wrong + ", which the estimate corrects" * (errors["wrong"] > 0))
        )
    if levels > 1:
        rows.append(("Evaluations by level", _counts(facts["evaluations"])))
    if any(facts["cache_hits"]):
        rows.append(("Served by the cache", _counts(facts["cache_hits"])))
    if any(facts["failed"]):
        share = percent(facts["failed_share"])
        effect = f"{share} of the estimate"
        if facts["settings"].get("on_failure") == "safe":
            effect = f"counted as safe; as failures they would add about {share}"
        rows.append(("Failed solves", f"{_counts(facts['failed'])} ({effect})"))
    return [*rows, ("Seed", str(facts["seed"]))]


def probability(value: float) -> str:
    if value in (0, 1):
        return f"{value:.0f}"
    if value > 0.999:
        return f"1 - {1 - value:.2e}" if value < 1 else f"{value:.4f}"
    return f"{value:#.4g}" if value >= 0.01 else f"{value:.3e}"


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


def _counts(counts: Iterable[int]) -> str:
    return " / ".join(f"{count:,}" for count in counts)


def printable(words: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer a display."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c
        for c in words
    )
