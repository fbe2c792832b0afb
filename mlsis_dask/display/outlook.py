"""An outlook in words, which are the same on the terminal and on the dashboard."""

import math

from ..results.formats import amount, rough_duration
from ..results.progress import Outlook


def expected(outlook: Outlook) -> str:
    """The cost at the end, with how sure that is."""
    return f"{'about' if outlook.is_forecast else 'at least'} {amount(outlook.expected_cost)}"


def time_left(outlook: Outlook) -> str:
    """Empty if it is unknown, or so short that the solver's time does not decide it."""
    if math.isnan(outlook.seconds_left) or outlook.seconds_left < 1:
        return ""
    return (
        f"{'about' if outlook.is_forecast else 'at least'} {rough_duration(outlook.seconds_left)}"
    )


def status(outlook: Outlook) -> str:
    """Such as "72 of about 180 solves, 16 from the cache; about 41 min left"."""
    hits, failed, several = sum(outlook.cache_hits), sum(outlook.failed), len(outlook.solves) > 1
    cost = f"{amount(outlook.cost)} of {expected(outlook)}"
    count = sum(outlook.solves) + hits
    return (
        (f"{count:,} solves, cost {cost}" if several else f"{cost} solves")
        + (f", {hits:,} from the cache" if hits else "")
        + (f", {failed:,} failed" if failed else "")
        + (f"; {left} left" if (left := time_left(outlook)) else "")
    )
