"""The numbers that tune `Auto` and that several of its parts read, or that most decide its cost.

None of them can bias an estimate: they decide how many solves it takes, and how soon the method
doubts itself. They were set on the problems of `experiments/accuracy.py`, and never on those of
`experiments/families.py`, which judge it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The first design and the cascade.
    design_spread: float = 2.5
    """The standard deviation of a first design in few inputs. It reaches the limit state."""
    design_reach: float = 4.5
    """No input goes further before it is known how far failure lies, since solvers may not cope."""
    cheap_design: float = 40.0
    """On a coarse mesh, a first design may cost this many solves of the finest."""
    dearest_coarse: float = 0.5
    """A level that costs more than this share of the finest saves too little to be worth trying."""
    learnt_per_blur: float = 2.0
    """A difference between meshes of half the depth of failure is as hard to learn as g itself."""
    exploring: float = 1000.0
    """The solves that exploring a mesh takes, beside three for each input and for each scout."""
    usual_spread: float = 4.5
    """Of importance weights, relative to their mean. A plane has 2.3, and several modes more."""
    most_inputs: int = 600
    """With more inputs a fit takes many seconds, and needs about as many solves as the sampler."""
    most_dims: int = 2500
    """Above this, learning a direction takes more solves and memory than subset simulation."""
    patience: float = 3.0
    """A first predictor is given up once it has cost a third of a run without it, and still needs
    three such runs. Models often get good only after a plateau."""
    dear: float = 3.0
    """A run says why it is dear once it passes this multiple of the usual cost."""

    # Learning.
    fewest_rows: int = 6
    """Fewer rows do not show whether a line fits."""
    most_rows: int = 400
    """A fit takes the cube of its rows in time, and with this many about a tenth of a second."""
    least_noise: float = 1e-5
    """No model or solver is taken as more exact than this share of g: solvers print few digits."""
    caution: float = 1.4
    """Predictors' errors have heavier tails than a normal law, so their noise is raised."""
    optimism: float = 1.5
    """The proposal covers what fails if g is this many standard deviations below its prediction."""

    # The proposal.
    candidates: int = 2048
    """Free draws that show a learned model's failure domain. They give its size to about 5%."""
    many_outputs: int = 8
    """With more numbers from a solve, a union of half-spaces is tried as the failure domain."""
    frequent: float = 0.25
    """From this probability on, the inputs' own law is as good a proposal as any."""
    blind_distances: tuple[float, ...] = (3.5, 5.0, 7.5)
    """Where g leads nowhere, scouts look for probabilities of about 1e-4, 1e-7 and 1e-14."""

    # The waves.
    growth: float = 0.25
    """Waves grow to this share of the cost so far, since smaller ones hardly change a model."""
    little_doubt: float = 0.2
    """If doubt makes up less than this share of the cost, a new fit would save next to nothing."""
    free_share: float = 0.1
    """The share of a wave's variance that goes to its free draws. Less takes the driver longer."""
    heaviest_check: float = 2.5
    """Weights grow without bound on the safe side, and are checked as if they ended here."""
    heaviest_doubt: float = 30.0
    """Errors seen near the limit state say little of draws whose weight is beyond this."""
    heaviest_tail_check: float = 100.0
    """Draws up to this weight are checked in full where a learned model calls them safe by no more
    than four standard deviations. A missed mode's draws have about this weight."""
    wave_numbers: int = 4_000_000
    """The coordinates in one wave, of 8 bytes each."""
    fewest_effective: int = 60
    """The sample variance of fewer importance weights is not to be trusted."""
    largest_cov: float = 0.5
    """Above this, the waves give no interval that is worth stating."""

    # The guard.
    surprising_margin: float = 0.15
    """A failure is unexplained if the model is safe by this share of the usual g on every way."""
    negligible: float = 0.2
    """Failed solves that end no run may hold this share of the estimate's standard error."""


TUNING = Tuning()
