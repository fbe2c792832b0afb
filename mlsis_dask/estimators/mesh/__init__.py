"""Richardson extrapolation of a failure probability to meshes of size 0.

A few failure samples near the limit state are solved again on two coarser meshes. For each limit,
`differences` finds the order of convergence, and the shift of its margin that a mesh of size 0
would bring. `response` turns such shifts into a probability by the run's own curve of P(g ≤ t), so
no sample has to cross the limit state. `extrapolation` joins the two, and gives the interval.
"""
