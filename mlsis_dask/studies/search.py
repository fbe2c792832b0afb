"""The order of a design's runs. Positions and β are those of `curve`.

Rough runs lead to the target. A run of the user's own method, whose interval holds the target, is
the answer. A run on each side of it gives the slope that turns its error into one of the value.
The rest of the range comes last, since only the check for a monotone curve needs it.
"""

import math
from dataclasses import replace
from typing import Literal, Protocol

from .curve import Root, Trial, crossings, doubtful, extrapolated, interpolated, slope_at, turn

Effort = Literal["rough", "sharp", "wary", "full"]
"""A sharp run is as accurate as a full one, but does not look for further failure modes. A wary
one is a full run that, like a rough one, is given up where failure is out of reach."""

_SURVEY = (0.5, 0.0, 1.0, 0.25, 0.75)
_SAME_PLACE = 0.125
"""A run this close to an inner place of the survey stands for it."""
_FIRST_STEP = 0.4
"""The second position. A short step is unlikely to land where failure is out of reach."""
_NARROWEST = 2e-5
"""A crossing this narrow, with no run near the target in it, is a jump."""
_BLANK_HALVINGS = 3
"""So many blank runs in a row, closing in on a measured one, suggest that they were cut short."""
_FLANK_ERRORS, _FARTHEST_FLANK, _FLANK_TRIES = 6.0, 1.0, 4
"""A flank is placed so many standard errors away, and is tried again if β differs by more."""
_FLATTENING = 0.6
"""A curve whose chord to a bound has less than this share of its slope may have turned."""
_SURPRISE = 8.0
"""Standard errors by which a full run must fall short of the target to discredit rough ones."""
_MOST_RUNS, _MOST_MISSES, _MOST_CONFIRMATIONS, _MOST_AT_A_TURN = 60, 10, 4, 5


class TrialMaker(Protocol):
    def __call__(self, position: float, effort: Effort) -> Trial: ...

    def allow_more(self, blank: list[Trial]) -> bool:
        """Let rough runs cost more, if that may help any of these."""


class NoRoot(Exception):
    """The search ends without an answer, for a cause that `designing` puts into words."""

    def __init__(self, cause: str, *trials: Trial) -> None:
        self.cause, self.trials = cause, trials


def _is_far(trial: Trial) -> bool:
    return not (trial.near or trial.blank)


class Search:
    def __init__(self, runs: TrialMaker) -> None:
        self._runs = runs
        self._known: dict[float, Trial] = {}
        self._sharpened = False
        self._rough_runs_mislead = False
        self._at_a_turn = 0

    @property
    def trials(self) -> list[Trial]:
        return [self._known[position] for position in sorted(self._known)]

    def _run(self, position: float, effort: Effort = "rough") -> Trial:
        if self._rough_runs_mislead and effort != "full":
            effort = "wary"
        self._known[position] = self._runs(position, effort)
        return self._known[position]

    def centre(self) -> Trial:
        """A full run whose interval holds the target."""
        misses = 0
        for _ in range(_MOST_RUNS):
            position, effort = self._next()
            if position in self._known and not self._known[position].rough:
                raise NoRoot("outside", self._known[position])
            trial = self._run(position, "full" if position in self._known else effort)
            if trial.rough:
                continue
            if trial.converged and trial.measured and trial.holds_target:
                return trial
            if not trial.converged and effort == "full":
                raise NoRoot("unconverged", trial)
            if effort == "full" and trial.measured and trial.beta < -_SURPRISE * trial.error:
                self._distrust_rough_runs(trial)
            misses += trial.near
            if misses == _MOST_MISSES:
                break
        raise NoRoot("unsettled")

    def _distrust_rough_runs(self, full: Trial) -> None:
        """They led to a value that is far less safe than they said, so they may lack a mode."""
        if full.position not in (0, 1) and any(trial.rough for trial in self.trials):
            self._rough_runs_mislead = True
            self._known = {
                t.position: t for t in self.trials if not (t.rough and t.beta > full.beta)
            }

    def _next(self) -> tuple[float, Effort]:
        trials = self.trials
        crossing = next(iter(crossings(trials)), None)
        low, high = (crossing[0].position, crossing[1].position) if crossing else (0.0, 1.0)
        if crossing and high - low < _NARROWEST and all(_is_far(end) for end in crossing):
            raise NoRoot("jump", *crossing)
        near = [trial for trial in trials if trial.near and low <= trial.position <= high]
        near = [trial for trial in near if not trial.rough] or near
        if near and not math.isnan(position := extrapolated(near, trials)):
            if crossing and not low < position < high:
                position = (low + high) / 2
            if crossing or 0 < position < 1:
                effort: Effort = "full" if self._sharpened else "sharp"
                self._sharpened = True
                return position, effort
        return self._within(*crossing) if crossing else self._towards_a_crossing()

    def _within(self, a: Trial, b: Trial) -> tuple[float, Effort]:
        width = b.position - a.position
        if a.measured and b.measured:
            share = (interpolated(a, b, self.trials) - a.position) / width
            return a.position + width * min(max(share, 0.05), 0.95), "rough"
        known = [end for end in (a, b) if end.measured]
        share = (extrapolated(known, self.trials) - a.position) / width if known else math.nan
        if blank := [end for end in (a, b) if end.blank]:
            beyond = share >= 1 if b.blank else share <= 0
            many = sum(trial.blank for trial in self.trials) > _BLANK_HALVINGS
            if (beyond or (many and known)) and self._retry(blank):
                return self._next()
            if known and width < _NARROWEST:
                raise NoRoot("unconverged", *blank)
        if not 0.02 < share < 0.9 or a.position + width * share in self._known:
            share = 0.5
        return a.position + width * share, "rough"

    def _retry(self, blank: list[Trial]) -> bool:
        if more := self._runs.allow_more(blank):
            self._known = {at: trial for at, trial in self._known.items() if not trial.blank}
        return more

    def _towards_a_crossing(self) -> tuple[float, Effort]:
        trials = self.trials
        measured = [trial for trial in trials if trial.measured]
        if len(trials) == len(measured) == 1 and _FIRST_STEP not in self._known:
            return _FIRST_STEP, "rough"
        closest = min(trials, key=lambda trial: trial.distance, default=None)
        if closest and closest.measured:
            position = extrapolated([closest], trials)
            if position < trials[0].position or position > trials[-1].position:
                position = min(max(position, 0.0), 1.0)
                if position not in self._known:
                    return position, "rough"
        if closest and closest.blank and {0.0, 1.0} <= self._known.keys():
            if self._retry(trials):
                return self._next()
            raise NoRoot("blank", closest)
        if unsurveyed := self._unsurveyed():
            return unsurveyed[0], "rough"
        if open_sides := [trial for trial in trials if trial.rough and not trial.decided]:
            return max(open_sides, key=lambda trial: abs(trial.position - 0.5)).position, "full"
        assert closest
        end = min(trials[0], trials[-1], key=lambda trial: trial.distance)
        if not (closest.differs(end) or end.blank):
            return end.position, "full"
        if self._at_a_turn < _MOST_AT_A_TURN:
            # The curve comes closest inside the range, and may reach the target between two runs.
            self._at_a_turn += 1
            index = trials.index(closest)
            beside = trials[index - 1], trials[index + 1]
            other = max(beside, key=lambda trial: abs(trial.position - closest.position))
            return (closest.position + other.position) / 2, "rough"
        return closest.position, "full"

    def _unsurveyed(self) -> list[float]:
        return [
            place
            for place in _SURVEY
            if all(abs(at - place) > _SAME_PLACE * (0 < place < 1) for at in self._known)
        ]

    def root(self, centre: Trial) -> Root:
        """Find the slope on both sides of the centre."""
        for side in (-1, 1):
            for _ in range(_FLANK_TRIES):
                if (position := self._flank_to_try(centre, side)) is None:
                    break
                self._run(position)
        return self.root_so_far(centre)

    def root_so_far(self, centre: Trial) -> Root:
        sides = [(side, *self._outwards(centre, side)) for side in (-1, 1)]
        flanks = tuple(flank for _, _, flank in sides if flank and flank.measured)
        reach = []
        for side, alike, flank in sides:
            reach += [trial.position for trial in alike if trial.holds_target and not trial.rough]
            edge = flank.position if flank else float(side > 0)
            if flank not in flanks and (flank or not self._lacks_room(centre, edge)):
                reach.append(edge)
                # A curve that is flat on one side may be so for part of the way to the other flank.
                reach += [other.position for other in flanks if not flank]
        return Root(centre, flanks, tuple(reach))

    def _lacks_room(self, centre: Trial, bound: float) -> bool:
        """Whether β keeps its slope up to a bound. The other chord then serves for both sides."""
        beta = centre.beta + slope_at(centre, self.trials) * (bound - centre.position)
        if math.isnan(beta) or bound not in self._known:
            return False
        return not self._known[bound].differs(replace(centre, beta=beta))

    def _outwards(self, centre: Trial, side: int) -> tuple[list[Trial], Trial | None]:
        """On one side, the runs that are like the centre, and the first that is not."""
        alike: list[Trial] = []
        for trial in self.trials[::side]:
            if side * (trial.position - centre.position) > 0:
                if trial.blank or trial.differs(centre):
                    return alike, trial
                alike.append(trial)
        return alike, None

    def _flank_to_try(self, centre: Trial, side: int) -> float | None:
        alike, flank = self._outwards(centre, side)
        # A new run will be about as uncertain as the worst rough one near the target.
        nearby = [t for t in self.trials if t.measured and abs(t.beta) < _FARTHEST_FLANK]
        errors = [trial.error for trial in nearby if trial.rough]
        wanted = _FLANK_ERRORS * math.hypot(centre.error, max(errors, default=centre.error))
        if flank and abs(flank.beta - centre.beta) < max(_FARTHEST_FLANK, 2 * wanted):
            return None
        inner = abs(alike[-1].position - centre.position) if alike else 0.0
        step = wanted / abs(slope_at(centre, self.trials))
        step = max(_SAME_PLACE if math.isnan(step) else step, 2 * inner)
        if flank:
            step = min(step, (inner + abs(flank.position - centre.position)) / 2)
        position = min(max(centre.position + side * step, 0.0), 1.0)
        return None if position in self._known else position

    def survey(self, centre: Trial) -> None:
        """Look at each bound, and on the way there if β has not kept to its course."""
        slope = slope_at(centre, self.trials)
        for bound in (0.0, 1.0):
            end = self._known.get(bound) or self._run(bound)
            if end.measured and end is not centre:
                course = (end.beta - centre.beta) / (bound - centre.position) / slope
                for place in () if course > _FLATTENING else self._unsurveyed():
                    if (place - centre.position) * (bound - centre.position) > 0:
                        self._run(place)

    def confirm_turn(self) -> None:
        """A rough run may have missed a failure mode, so its part in a turn is redone in full."""
        for _ in range(_MOST_CONFIRMATIONS):
            three = turn(self.trials)
            if not (three and doubtful(*three)):
                return
            self._run(doubtful(*three)[0].position, "full")
