"""A result in words. The terminal, the notebook and the report all say the same."""

from collections.abc import Iterable, Mapping

from ..analyses.section import Row, analyses
from ..results.columns import aligned
from ..results.formats import amount, percent, printable, probability
from ..results.groups import Facts

_DATA_SHOWN = 10


def text(facts: Facts) -> str:
    lines = [title(facts)]
    if not facts["converged"]:
        lines.append(f"NOT CONVERGED, so there is no answer: {facts['reason']}")
    lines += aligned([(row.label, row.value) for row in rows(facts)], words=2, indent="  ")
    lines += [f"Warning: {warning}" for warning in facts["warnings"]]
    return "\n".join(map(printable, lines))


def title(facts: Facts) -> str:
    return f"{facts['name'] or 'Failure probability'}, by {facts['method']}"


def rows(facts: Facts) -> list[Row]:
    """A run that did not converge gets none of an answer's labels."""
    found = _answer(facts) if facts["converged"] else _reached(facts)
    return found + _measurements(facts.get("measurements", {})) + _effort(facts)


def headline(facts: Facts) -> list[Row]:
    """The rows that the report shows large."""
    if not facts["converged"]:
        return []
    estimate, interval, cov, beta = _answer(facts)[:4]
    return [estimate, beta] if facts["approximation"] else [estimate, interval, cov, beta]


def _answer(facts: Facts) -> list[Row]:
    interval, beta = " to ".join(map(probability, facts["interval"])), facts["beta"]
    if shape := facts["approximation"]:
        interval += (
            f": {facts['method']} approximates the limit state by {shape}, and cannot know its "
            "own error"
        )
    found = [
        Row("Failure probability", probability(facts["probability"])),
        Row("95% interval", interval),
        Row("Coefficient of variation", percent(facts["cov"])),
        Row("Reliability index", "not finite" if beta is None else f"{beta:.3f}"),
    ]
    if (value := facts.get("form_probability")) is not None:
        found.append(
            Row("FORM would give", f"about {value:.2g}, at the most likely failure points")
        )
    return found + [row for analysis in analyses() for row in analysis.rows(facts)]


def _reached(facts: Facts) -> list[Row]:
    found = []
    if facts["probability"]:
        found.append(Row("Stopped at", f"{facts['probability']:.1e}, not to be relied on"))
    if facts["interval"] != [0, 1]:
        found.append(Row("Rough 95% range", " to ".join(map(probability, facts["interval"]))))
    return found


def _measurements(read: Mapping[str, str]) -> list[Row]:
    found = [Row(f"Data for {name}", words) for name, words in read.items()]
    if len(found) > _DATA_SHOWN:
        rest = f"{len(found) - _DATA_SHOWN} more inputs, which to_dict() and --json list"
        found[_DATA_SHOWN:] = [Row("Data for", rest)]
    return found


def _effort(facts: Facts) -> list[Row]:
    levels = len(facts["evaluations"])
    found = []
    if facts["level"] != levels - 1:
        found.append(Row("Level reached", f"{facts['level']} (the finest is {levels - 1})"))
    if facts["runs"] > 1:
        found.append(Row("Independent runs", f"{facts['runs']:,}"))
    unit = "finest-level solves" if levels > 1 else "solves"
    found.append(Row("Cost", f"{amount(facts['cost'])} {unit}"))
    # Results of older releases have neither of these two facts.
    spent, errors = facts.get("spent", {}), facts.get("learned_errors")
    if spent.keys() - {"estimating"}:
        parts = ", ".join(f"{what} {amount(x)}" for what, x in spent.items())
        found.append(Row("Spent on", parts, has_table=len(spent) > 1))
    if errors:
        wrong = f"wrong in {errors['wrong']:,} of {errors['checks']:,} checks"
        if errors["wrong"]:
            wrong += ", which the estimate corrects"
        found.append(Row("Learned model", wrong))
    if levels > 1:
        found.append(Row("Evaluations by level", _counts(facts["evaluations"])))
    if any(facts["cache_hits"]):
        found.append(Row("Served by the cache", _counts(facts["cache_hits"])))
    if any(facts["failed"]):
        share = percent(facts["failed_share"])
        effect = f"{share} of the estimate"
        if facts["settings"].get("on_failure") == "safe":
            effect = f"counted as safe; as failures they would add about {share}"
        found.append(Row("Failed solves", f"{_counts(facts['failed'])} ({effect})"))
    return [*found, Row("Seed", str(facts["seed"]))]


def _counts(counts: Iterable[int]) -> str:
    return " / ".join(f"{count:,}" for count in counts)
