"""Conjugate gradients with a multigrid preconditioner, for the stream function.

Nodes are numbered f = i (n + 1) + j. As n + 1 is odd, even f (red) and odd f (black) form a
chequerboard. Each colour is stored by itself at k = f // 2, so every sweep is one long loop with
unit stride. The black nodes are eliminated exactly, and conjugate gradients run on the red ones
in double precision. The V-cycle is only a preconditioner, so single precision is enough.

All vectors are rows of one table per precision, and each grid has its own range of columns, with
zeros on both sides. Nodes on the walls have an inverse diagonal of 0, which keeps them fixed.
Indices are unsigned, because a loop that must allow for negative ones does not vectorise.
"""

from typing import Any

import numpy as np

from ...arrays import Array
from .compiler import compiled, inlined

MAX_ITERATIONS = 40  # Several times the usual number; the direct solver takes over after it.

Table = Any
"""(rows, columns), in either precision."""
Columns = Any
"""Unsigned: the first column, the end of the columns, and n / 2."""

# Rows of both tables: conductances around the red nodes, inverse diagonals, and the unknowns.
NORTH, SOUTH, EAST, WEST, RED_INVERSE, BLACK_INVERSE, RED, BLACK = range(8)
# In single precision: right-hand sides, and a cell centre's weights on the four coarse nodes.
RED_LOAD, BLACK_LOAD, DEFECT, SW, SE, NW, NE, COARSE = range(8, 16)
# In double precision: the vectors of conjugate gradients.
RESIDUAL, DIRECTION, IMAGE = range(8, 11)

U = np.uint64
ONE, TWO = U(1), U(2)


class Multigrid:
    """Working memory for solves on one grid, in one thread."""

    def __init__(self, n: int) -> None:
        grids, end = [], 0
        for half in (n >> level for level in range(1, n.bit_length())):
            margin = _padded(2 * half + 2)
            start = end + margin
            stop = start + _padded(((2 * half + 1) ** 2 + 1) // 2)
            grids.append((start, stop, half))
            end = stop + margin
        self._grids = np.array(grids, dtype=U)
        self._single = _table(16, end, np.float32)
        self._double = _table(11, grids[0][0] + grids[0][1], np.float64)
        self._nodal = np.empty((2, (n + 2) * (n + 1)))

    def solve(self, edges: Array, tolerance: float) -> Array:
        """Turn conductances into rises of ψ in place, and return the energy (N,).

        `tolerance` bounds the last correction to ψ, relative to ψ in the energy norm. The energy
        is NaN where it was not reached.
        """
        energy, flat = np.empty(len(edges)), edges.reshape(len(edges), 2, -1)
        memory = self._grids, self._single, self._double, self._nodal
        _solve(flat, tolerance, MAX_ITERATIONS, *memory, energy)
        return energy


def _padded(count: int) -> int:
    return -(-count // 16) * 16


def _table(rows: int, columns: int, dtype: type) -> Table:
    """Zeros whose rows start on cache lines, and not on the same sets of lines."""
    columns |= 16
    memory: Table = np.zeros(rows * columns + 16, dtype)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@inlined
def _at_red(t: Table, row: int, k: Any, half: Any) -> Any:
    """The black values in `row` around red node k, each times its conductance."""
    vertical = t[NORTH, k] * t[row, k] + t[SOUTH, k] * t[row, k - ONE]
    return vertical + t[EAST, k] * t[row, k + half] + t[WEST, k] * t[row, k - half - ONE]


@inlined
def _at_black(t: Table, row: int, k: Any, half: Any) -> Any:
    north, east, west = k + ONE, k + half + ONE, k - half
    vertical = t[NORTH, k] * t[row, k] + t[SOUTH, north] * t[row, north]
    return vertical + t[EAST, west] * t[row, west] + t[WEST, east] * t[row, east]


@inlined
def _relax_red(t: Table, grid: Columns) -> None:
    start, stop, half = grid
    for k in range(start, stop):
        t[RED, k] = t[RED_INVERSE, k] * (t[RED_LOAD, k] + _at_red(t, BLACK, k, half))


@inlined
def _relax_black(t: Table, grid: Columns) -> None:
    start, stop, half = grid
    for k in range(start, stop):
        t[BLACK, k] = t[BLACK_INVERSE, k] * (t[BLACK_LOAD, k] + _at_black(t, RED, k, half))


@inlined
def _balance_black(t: Table, row: int, grid: Columns) -> None:
    """Solve for the black nodes without a load, given the red values in `row`."""
    start, stop, half = grid
    for k in range(start, stop):
        t[BLACK, k] = t[BLACK_INVERSE, k] * _at_black(t, row, k, half)


@inlined
def _assemble(t: Table, edges: Array, grid: Columns) -> None:
    start, stop, half = grid
    width = TWO * half + ONE
    for k in range(width * width // TWO):
        t[NORTH, start + k] = edges[1, TWO * k]
        t[SOUTH, start + k + ONE] = edges[1, TWO * k + ONE]
    for k in range(width * width // TWO):
        t[EAST, start + k] = edges[0, TWO * k]
        t[WEST, start + k + half + ONE] = edges[0, TWO * k + ONE]
    one, zero = np.float32(1), np.float32(0)
    for k in range(start, stop):
        red = t[NORTH, k] + t[SOUTH, k] + t[EAST, k] + t[WEST, k]
        black = t[NORTH, k] + t[SOUTH, k + ONE] + t[EAST, k - half] + t[WEST, k + half + ONE]
        t[RED_INVERSE, k] = one / red if red > zero else zero
        t[BLACK_INVERSE, k] = one / black if black > zero else zero
    for i in range(width):
        bottom, inverse = start + i * width // TWO, U(RED_INVERSE) + i % TWO
        t[inverse, bottom] = t[inverse, bottom + half] = zero


@inlined
def _coarsen(t: Table, edges: Array, grid: Columns) -> None:
    """Find the next grid's conductances, and the weights that interpolate from it.

    Rows of red nodes take turns: n / 2 + 1 coarse nodes, then n / 2 centres of coarse cells. A
    coarse edge is two halves in series, each of them three fine edges side by side.
    """
    start, _, half = grid
    width, coarse_width = TWO * half + ONE, half + ONE
    one, shared = np.float32(1), np.float32(0.5)
    for i in range(coarse_width):
        node, f = start + i * width, i * coarse_width
        centre = node + coarse_width
        for j in range(half):
            k, m = node + j, centre + j
            first = t[NORTH, k] + shared * (t[SOUTH, m] + t[SOUTH, m - width])
            second = t[SOUTH, k + ONE] + shared * (t[NORTH, m] + t[NORTH, m - width])
            edges[1, f + j] = first * second / (first + second)
            edges[0, f + j] = 0.0
        edges[0, f + half] = edges[1, f + half] = 0.0
        if i == half:
            break
        for j in range(half):
            k, m = node + j, centre + j
            first = t[EAST, k] + shared * (t[WEST, m] + t[WEST, m - ONE])
            second = t[WEST, k + width] + shared * (t[EAST, m] + t[EAST, m - ONE])
            edges[0, f + j] = first * second / (first + second)
        for m in range(centre, centre + half):
            west = t[WEST, m] / (t[WEST, m] + t[EAST, m])
            south = t[SOUTH, m] / (t[SOUTH, m] + t[NORTH, m])
            t[SW, m], t[SE, m] = south * west, south * (one - west)
            t[NW, m], t[NE, m] = (one - south) * west, (one - south) * (one - west)


@inlined
def _restrict(t: Table, grid: Columns, coarse: Any) -> None:
    """Smooth the black nodes, and make what is then left over the load of the next grid."""
    start, stop, half = grid
    width, coarse_width = TWO * half + ONE, half + ONE
    _balance_black(t, RED, grid)
    for k in range(start, stop):
        t[DEFECT, k] = _at_red(t, BLACK, k, half)
    for i in range(coarse_width):
        for j in range(half):
            k = start + i * width + j
            east, west = k + half, k - coarse_width
            t[COARSE, i * coarse_width + j] = (
                t[DEFECT, k]
                + t[SW, east + ONE] * t[DEFECT, east + ONE]
                + t[NW, east] * t[DEFECT, east]
                + t[SE, west + ONE] * t[DEFECT, west + ONE]
                + t[NE, west] * t[DEFECT, west]
            )
    for k in range(coarse_width * coarse_width // TWO):
        t[RED_LOAD, coarse + k] = t[COARSE, TWO * k]
        t[BLACK_LOAD, coarse + k] = t[COARSE, TWO * k + ONE]


@inlined
def _interpolate(t: Table, grid: Columns, coarse: Any) -> None:
    """Add the next grid's correction to the red nodes."""
    start, _, half = grid
    width, coarse_width = TWO * half + ONE, half + ONE
    for k in range(coarse_width * coarse_width // TWO + ONE):
        t[COARSE, TWO * k] = t[RED, coarse + k]
        t[COARSE, TWO * k + ONE] = t[BLACK, coarse + k]
    for i in range(coarse_width):
        for j in range(half):
            t[RED, start + i * width + j] += t[COARSE, i * coarse_width + j]
    for i in range(half):
        for j in range(half):
            m, west = start + i * width + coarse_width + j, i * coarse_width + j
            east = west + coarse_width
            t[RED, m] += (
                t[SW, m] * t[COARSE, west]
                + t[NW, m] * t[COARSE, west + ONE]
                + t[SE, m] * t[COARSE, east]
                + t[NE, m] * t[COARSE, east + ONE]
            )


@inlined
def _cycle(t: Table, grids: Table) -> None:
    """One V-cycle, with black, red and black sweeps on the way down and again on the way up.

    The finest grid has no black load, and its first red sweep is done already.
    """
    last = len(grids) - 1
    for level in range(last + 1):
        grid = grids[level, 0], grids[level, 1], grids[level, 2]
        if level:
            for k in range(grid[0], grid[1]):
                t[BLACK, k] = t[BLACK_INVERSE, k] * t[BLACK_LOAD, k]
            _relax_red(t, grid)
        if level < last:
            _restrict(t, grid, grids[level + 1, 0])
    for level in range(last, -1, -1):
        grid = grids[level, 0], grids[level, 1], grids[level, 2]
        if level < last:
            _interpolate(t, grid, grids[level + 1, 0])
        _relax_black(t, grid)
        _relax_red(t, grid)
        if level:
            _relax_black(t, grid)


@inlined
def _complete(t: Table, grid: Columns) -> None:
    """Extend ψ from the red nodes to the black ones."""
    start, _, half = grid
    _balance_black(t, RED, grid)
    for i in range(half):
        t[BLACK, start + i * (TWO * half + ONE) + TWO * half] = 1.0


@inlined
def _begin(t: Table, grid: Columns) -> float:
    """Start from uniform flow, and return its energy."""
    start, stop, half = grid
    spacing = 1 / half
    for i in range(half + ONE):
        node = start + i * (TWO * half + ONE)
        for j in range(half + ONE):
            t[RED, node + j] = j * spacing
        for j in range(half):
            t[RED, node + half + ONE + j] = (j + 0.5) * spacing
    _complete(t, grid)
    energy = 0.0
    for k in range(start, stop):
        north, south = t[BLACK, k] - t[RED, k], t[BLACK, k - ONE] - t[RED, k]
        east, west = t[BLACK, k + half] - t[RED, k], t[BLACK, k - half - ONE] - t[RED, k]
        flows = t[NORTH, k] * north, t[SOUTH, k] * south, t[EAST, k] * east, t[WEST, k] * west
        energy += flows[0] * north + flows[1] * south + flows[2] * east + flows[3] * west
        t[RESIDUAL, k] = flows[0] + flows[1] + flows[2] + flows[3]
    for k in range(start, stop):
        t[DIRECTION, k] = t[IMAGE, k] = 0.0
    return energy


@inlined
def _finish(t: Table, edges: Array, psi: Array, grid: Columns) -> float:
    """Replace the conductances by the rises of ψ, and return its energy."""
    start, _, half = grid
    width = TWO * half + ONE
    _complete(t, grid)
    for k in range(width * width // TWO + ONE):
        psi[TWO * k], psi[TWO * k + ONE] = t[RED, start + k], t[BLACK, start + k]
    energy = 0.0
    for axis in range(2):
        step = ONE if axis else width
        for f in range(width * width - step):
            rise = psi[f + step] - psi[f]
            energy += edges[axis, f] * rise * rise
            edges[axis, f] = rise
    return energy


@compiled
def _solve(
    edges: Array,
    tolerance: float,
    iterations: int,
    grids: Table,
    single: Table,
    t: Table,
    nodal: Array,
    energies: Array,
) -> None:
    start, stop, half = finest = grids[0, 0], grids[0, 1], grids[0, 2]
    for s in range(len(edges)):
        _assemble(t, edges[s], finest)
        for level in range(len(grids)):
            grid = grids[level, 0], grids[level, 1], grids[level, 2]
            _assemble(single, nodal if level else edges[s], grid)
            _coarsen(single, nodal, grid)
        energy, energies[s] = _begin(t, finest), np.nan
        step, previous = 0.0, 1.0
        for _ in range(iterations):
            for k in range(start, stop):
                t[RESIDUAL, k] -= step * t[IMAGE, k]
                single[RED_LOAD, k] = load = np.float32(t[RESIDUAL, k])
                single[RED, k] = single[RED_INVERSE, k] * load
            _cycle(single, grids)
            error = 0.0
            for k in range(start, stop):
                error += t[RESIDUAL, k] * single[RED, k]
            if abs(error) <= tolerance**2 * energy < np.inf:
                for k in range(start, stop):
                    t[RED, k] += step * t[DIRECTION, k] + single[RED, k]
                energies[s] = _finish(t, edges[s], nodal[0], finest)
                break
            if not 0 < error < np.inf:
                # Single precision broke down. What it left must not reach the next sample.
                single[:] = 0.0
                t[:] = 0.0
                break
            momentum, previous = error / previous, error
            for k in range(start, stop):
                t[RED, k] += step * t[DIRECTION, k]
                t[DIRECTION, k] = single[RED, k] + momentum * t[DIRECTION, k]
            _balance_black(t, DIRECTION, finest)
            curvature = 0.0
            for k in range(start, stop):
                diagonal = t[NORTH, k] + t[SOUTH, k] + t[EAST, k] + t[WEST, k]
                t[IMAGE, k] = image = diagonal * t[DIRECTION, k] - _at_red(t, BLACK, k, half)
                curvature += t[DIRECTION, k] * image
            step = error / curvature
            energy -= step * error
