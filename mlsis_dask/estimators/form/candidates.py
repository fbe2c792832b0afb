"""Which design points to search for: those of each limit, and those that a few probes betray."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ...arrays import Array
from .gradients import Linearisation, is_plane, linearise
from .margins import Cut, Margins
from .nearest_point import FURTHEST, find_design_point, search_from_crossing
from .wedges import Wedge, lies_behind, reach

MATERIAL = 0.01
"""A doubt about less than this share of the probability does not spoil an approximation."""
_MOST_ENTRIES = 16
"""Further entries of vectors that get a search. The rest keep the nearest known linearisation."""
_LEFT_OUT = 1e-3
"""An entry that is so much less likely than its limit's likeliest is left out."""
_PROBED = 0.05
"""The probes lie where a plane would have this share of the design point's probability."""
_SAME_WAY = 0.95
"""Directions with this cosine share a probe, which then meets a plane at most 5% further out."""
_MOST_RESTARTS = 6
_SAME_POINT = 0.5
"""Design points that are closer than this are taken for one."""


@dataclass(frozen=True)
class Candidate:
    cut: Cut
    at: Linearisation | None
    trouble: str = ""
    """Why its search did not converge."""
    searched: bool = True
    """If not, `at` is from the search of another cut."""
    exact: bool = False
    """Whether a solve near its design point confirmed its planes, so that it needs no search."""
    understated: bool = False
    """Whether it has no search, although it was seen to fail far nearer than its planes say."""

    @cached_property
    def wedge(self) -> Wedge:
        assert self.at is not None
        return Wedge(*self.at.planes(self.cut.columns))

    @property
    def distance(self) -> float:
        return np.inf if self.at is None else self.wedge.distance


def search_limits(margins: Margins, cuts: Sequence[Cut], origin: Array) -> list[Candidate]:
    """A search for each group's likeliest cut, and then for those of the others that matter."""
    groups: dict[int, list[Cut]] = {}
    for cut in cuts:
        groups.setdefault(cut.group, []).append(cut)
    known = []
    if np.isfinite(margins(origin[None])).any():
        known = margins.run([linearise(origin, ())])
        if margins.has_few_digits:
            known = margins.run([linearise(origin, (), 1)])
    firsts = [min((_guess(cut, known) for cut in own), key=_distance) for own in groups.values()]
    modes = _searched(margins, [(mode.cut, origin) for mode in firsts])
    modes = _retried(margins, modes, len(origin))

    known += [mode.at for mode in modes if mode.at]
    least: dict[int, float] = {}
    for mode in modes:
        least[mode.cut.limit] = min(least.get(mode.cut.limit, FURTHEST), mode.distance)
    done = {mode.cut for mode in modes}
    rest = sorted((_guess(cut, known) for cut in cuts if cut not in done), key=_distance)
    # Most entries of a field of stresses rise and fall with the greatest, and need no search.
    behind = {mode.cut: mode for mode in rest if any(_is_behind(mode, x) for x in modes)}
    rest = [mode for mode in rest if mode.cut not in behind]
    radii = {limit: reach(distance, _LEFT_OUT) for limit, distance in least.items()}
    distant = [mode for mode in rest if not mode.distance < radii[mode.cut.limit]]
    rest = _marked_if_exact(margins, [m for m in rest if m.distance < radii[m.cut.limit]])
    curved = [mode for mode in rest if not mode.exact]
    modes += _searched(margins, [(mode.cut, mode.wedge.point) for mode in curved[:_MOST_ENTRIES]])
    known += [mode.at for mode in modes[len(firsts) :] if mode.at]
    guessed = [_guess(mode.cut, known) for mode in curved[_MOST_ENTRIES:]]
    nearer = _nearer_than_guessed(margins, distant, radii)
    modes += _searched(margins, [(mode.cut, point) for mode, point in nearer[:_MOST_ENTRIES]])
    for mode, _ in nearer[_MOST_ENTRIES:]:
        trouble = "" if mode.at else "too many of its entries need a search of their own"
        guessed.append(replace(mode, trouble=trouble, understated=True))
    modes = _retried(margins, modes, len(origin))
    return modes + guessed + [mode for mode in rest if mode.exact] + list(behind.values())


def _retried(margins: Margins, modes: Sequence[Candidate], dim: int) -> list[Candidate]:
    """The modes, after a search from the limit state for each that lacks a design point."""
    found = [mode for mode in modes if not mode.trouble]
    cuts = [m.cut for m in modes if m.trouble and not is_outweighed(margins, m, found)]
    stage = int(margins.has_few_digits)
    ends = margins.run([search_from_crossing(cut.columns, dim, stage) for cut in cuts])
    again = {c: Candidate(c, end.at, end.trouble) for c, end in zip(cuts, ends, strict=True) if end}
    return [again.get(mode.cut, mode) for mode in modes]


def is_outweighed(margins: Margins, mode: Candidate, found: Sequence[Candidate]) -> bool:
    """Whether another sign or entry of the same margin has a design point, and a far likelier one.

    One sign of a magnitude often cannot be reached at all, which says nothing against the other.
    """
    own = [other.distance for other in found if other.cut.group == mode.cut.group]
    return bool(own) and not may_matter(margins, mode, min(own))


def may_matter(margins: Margins, mode: Candidate, nearest: float) -> bool:
    """Whether a cut without a design point failed, or seemed about to, where that counts beside a
    design point at the distance `nearest`."""
    radius = reach(nearest, MATERIAL)
    points, values = margins.seen()
    fails = (values[:, list(mode.cut.columns)] <= 0).all(axis=1)
    if mode.at is None:
        return bool(fails.any())
    return mode.distance < radius or bool((np.linalg.norm(points[fails], axis=1) < radius).any())


def _is_behind(guess: Candidate, found: Candidate) -> bool:
    """Whether the slopes at a design point show that another entry of its limit fails later."""
    if guess.cut.group != found.cut.group or len(guess.cut.columns) > 1 or found.trouble:
        return False
    planes = found.wedge.normals, found.wedge.distances
    return guess.at is found.at and bool(lies_behind(*guess.wedge.bound, *planes)[0])


def _nearer_than_guessed(
    margins: Margins, distant: Sequence[Candidate], radii: Mapping[int, float]
) -> list[tuple[Candidate, Array]]:
    """Those that fail within their limit's radius after all, each with a point where it does.

    A response to a lognormal load grows far faster than its slope at the medians says. So probes
    go down the slopes, the nearest guess first, for as long as a wave of them finds a failure.
    """
    waiting = [mode for mode in distant if mode.at and 0 < radii[mode.cut.limit] < FURTHEST]
    ends = np.array([mode.wedge.bound[0] * radii[mode.cut.limit] for mode in waiting])
    found: list[tuple[Candidate, Array]] = []
    while True:
        probes: list[Array] = []
        while len(ends) and len(probes) < _MOST_ENTRIES:
            probes.append(ends[0])
            squares = np.maximum((ends**2).sum(axis=1), ends[0] @ ends[0])
            ends = ends[ends @ ends[0] < _SAME_WAY * squares]
        if probes:
            margins(np.array(probes))
        before, found = len(found), _seen_to_fail(margins, distant, radii)
        if not len(ends) or len(found) == before or len(found) > _MOST_ENTRIES:
            return found


def _seen_to_fail(
    margins: Margins, modes: Sequence[Candidate], radii: Mapping[int, float]
) -> list[tuple[Candidate, Array]]:
    """The modes whose cuts failed within their limit's radius, each with its nearest failure."""
    points, values = margins.seen()
    norms, failing = np.linalg.norm(points, axis=1), values <= 0
    found = []
    for mode in modes:
        fails = failing[:, list(mode.cut.columns)].all(axis=1)
        if len(rows := np.flatnonzero(fails & (norms < radii[mode.cut.limit] + 1e-6))):
            found.append((mode, points[rows[norms[rows].argmin()]]))
    return found


def _distance(mode: Candidate) -> float:
    return mode.distance


def _searched(margins: Margins, starts: Sequence[tuple[Cut, Array]]) -> list[Candidate]:
    stage = int(margins.has_few_digits)
    ends = margins.run([find_design_point(cut.columns, start, stage) for cut, start in starts])
    return [Candidate(cut, end.at, end.trouble) for (cut, _), end in zip(starts, ends, strict=True)]


def _guess(cut: Cut, known: Sequence[Linearisation]) -> Candidate:
    """By the linearisation that lies nearest to the design point which it predicts.

    A prediction counts last if it lies nearer to another linearisation, which knows that place
    better. The steep slopes at one design point would otherwise put a false one opposite it.
    """
    guesses = [Candidate(cut, at, searched=False) for at in known if at.has_slope(cut.columns)]
    if not guesses:
        return Candidate(cut, None, searched=False)
    gaps = cdist([mode.wedge.point for mode in guesses], [mode.at.u for mode in guesses if mode.at])
    own = gaps.diagonal()
    return guesses[np.lexsort([own, own > gaps.min(axis=1)])[0]]


def _marked_if_exact(margins: Margins, modes: list[Candidate]) -> list[Candidate]:
    """Where there are too many to search for, one solve each shows which need no search.

    If none of the likeliest is a plane, the others are taken to be curved without a solve.
    """
    if len(modes) <= _MOST_ENTRIES:
        return modes

    def marked(some: list[Candidate]) -> list[Candidate]:
        tests = [is_plane(m.at, m.cut.columns, m.wedge.point, 1) for m in some if m.at]
        return [replace(m, exact=exact) for m, exact in zip(some, margins.run(tests), strict=True)]

    likeliest, others = marked(modes[:_MOST_ENTRIES]), modes[_MOST_ENTRIES:]
    return likeliest + (marked(others) if any(mode.exact for mode in likeliest) else others)


def search_elsewhere(
    margins: Margins, modes: Sequence[Candidate]
) -> tuple[list[Candidate], set[int]]:
    """The modes with further ones, and the limits that fail where their planes say they do not."""
    likeliest = min(modes, key=_distance)
    if likeliest.distance <= 0:
        return list(modes), set()
    radius = reach(likeliest.distance, _PROBED)
    margins(_probes(*likeliest.wedge.bound, radius))
    # Inputs with no slope at all may belong to another mode. Two probes move them all at once.
    idle = likeliest.wedge.bound[0] == 0
    corners = np.outer([radius, -radius] if idle.sum() > 1 else [], idle)
    in_corners = margins(corners) if len(corners) else np.empty((0, 0))
    points, values = margins.seen()
    norms = np.linalg.norm(points, axis=1)
    starts: list[tuple[Cut, Array]] = []
    doubtful, saddles = set(), []
    for mode in modes:
        fails = (values[:, list(mode.cut.columns)] <= 0).all(axis=1) & (norms < radius + 1e-6)
        rows = np.flatnonzero(fails)
        # The safe side of the planes, by more than ordinary curvature explains.
        apart = (mode.wedge.distances - points[rows] @ mode.wedge.normals.T).max(axis=1) > 1
        nearer = norms[rows] < mode.distance - 0.015
        if (nearer & (points[rows] @ mode.wedge.bound[0] > 0.9 * norms[rows])).any():
            saddles.append(id(mode))
        rows = rows[apart | nearer]
        for point in points[rows[np.argsort(norms[rows])]]:
            doubtful.add(mode.cut.limit)
            if all(cut != mode.cut or np.linalg.norm(point - x) > 1 for cut, x in starts):
                starts.append((mode.cut, point))
    # An entry that was left out, such as a gap that is still open at the medians, has no plane.
    known = {mode.cut for mode in modes}
    radii = {cut.limit: radius for cut in known}
    left_out = [
        Candidate(cut, None) for cut in margins.cuts() if cut not in known and cut.limit in radii
    ]
    for mode, point in _seen_to_fail(margins, left_out, radii):
        doubtful.add(mode.cut.limit)
        starts.append((mode.cut, point))
    for point, at_corner in zip(corners, in_corners, strict=True):
        if (at_corner[list(likeliest.cut.columns)] <= 0).all():
            starts.append((likeliest.cut, point))
    found: list[Candidate] = []
    for mode in _searched(margins, starts[:_MOST_RESTARTS]):
        others = [other.wedge.point for other in (*modes, *found) if other.cut == mode.cut]
        if mode.trouble or mode.distance <= 0:
            continue
        if all(np.linalg.norm(other - mode.wedge.point) > _SAME_POINT for other in others):
            found.append(mode)
            doubtful.add(mode.cut.limit)
    replaced = {mode.cut for mode in found}
    kept = [mode for mode in modes if not (id(mode) in saddles and mode.cut in replaced)]
    return kept + found, doubtful


def _probes(axis: Array, distance: float, radius: float) -> Array:
    """Opposite the design point, at right angles to it, and beside it but a little nearer."""
    sideways = np.random.default_rng(0).standard_normal((min(len(axis) - 1, 2), len(axis)))
    if not len(sideways):
        return -radius * axis[None]
    # A search keeps to 0 in an input that g is symmetric in, and may so end on a saddle.
    idle = abs(axis) < 0.02
    sideways[0] *= idle if idle.any() else 1
    sideways = np.linalg.qr(np.vstack([axis, sideways]).T)[0].T[1:]
    beside = (distance - 0.02) * (np.cos(0.4) * axis + np.sin(0.4) * sideways[0])
    directions = np.vstack([-axis, sideways, -sideways])
    if len(axis) == 2:
        # Only in a plane can so few directions go all the way round.
        directions = np.vstack([directions, (axis + directions[1:]) / np.sqrt(2)])
    return np.vstack([radius * directions, beside])
