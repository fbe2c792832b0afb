"""Every number that tunes `Auto`, in the order of its phases.

None of them can bias an estimate: they decide how many solves it takes, and how soon the method
doubts itself. They were set on the problems of `experiments/accuracy.py`. Shares of the work and
variances of one draw are relative to the squared failure probability.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Choosing a level.
    pairs: int = 32
    """Points that are solved on every level. They give a level's noise to about an eighth."""
    frequent: float = 0.25
    """From this probability on, the inputs' own law is as good a proposal as any."""
    dearest_coarse: float = 0.5
    """A level that costs more than this share of the finest saves too little to be worth trying."""
    close_correlation: float = 0.97
    """A level whose ranks correlate this well with the finest's usually serves in the tail too."""
    rough_correlation: float = 0.9
    """A level this well correlated is tried first only if it is `rough_saving` times cheaper."""
    rough_saving: float = 8.0
    nearly_free: float = 1 / 50
    """Exploring on a level this cheap costs less than the solves that the finest gets anyway."""
    largest_dimension: int = 2500
    """Above this, learning a direction takes more solves and memory than subset simulation."""

    # Reaching failure.
    prior_draws: int = 256
    """The fewest draws from the inputs' own law. They show whether failure is frequent."""
    prior_draws_per_input: float = 1.3
    """With one wave more, this leaves a regression on all inputs enough residuals to judge it."""
    most_prior_draws: int = 3000
    plane_residual: float = 0.03
    """A plane that leaves more of the variance than this is not trusted far from the origin."""
    farthest_plane: float = 12.0
    """Beyond this distance the probability is below 1e-32, so the plane has been misread."""
    straddling: tuple[float, float] = (0.1, 0.9)
    """A proposal sits on the limit state if the share of its draws that fail lies between these."""
    usable_variance: float = 100.0
    """Above this, a round of draws holds too few effective samples to fit a proposal to."""
    chain_length: int = 5
    """Each step of the subset simulation keeps one sample in this many."""
    most_chain_waves: int = 3
    """On a cheap level the subset simulation runs up to this many waves of chains."""
    full_stride: float = 0.15
    """Chains with a shorter stride than this forget their seeds slowly, and count for less."""
    most_stalls: int = 3
    """Steps in a row without a lower threshold, after which g is taken to have no lower values."""
    blind_distances: tuple[float, ...] = (3.5, 5.0, 7.5)
    """Where g leads nowhere, scouts look for probabilities of about 1e-4, 1e-7 and 1e-14."""

    # Scouting.
    exploring_scouts: int = 3
    """The exploring level gets this many times `scouts`, since it must find every mode."""
    scout_budget: float = 0.15
    """The share of `max_cost` that one batch of scouts may take."""
    modes_per_batch: int = 6
    """Known modes explain more of the scouts, so each so many of them add one batch."""
    most_scoutings: int = 8
    """If this many batches all find new modes, there are too many for a mixture."""
    crowded: float = 0.75
    """Where more scouts than this fail they tell nothing, and their widening is cut."""
    narrowing: float = 0.55
    least_widening: float = 0.1
    many_modes: int = 12
    """From this number of modes on, a small one may well have been missed."""

    # Fitting the proposal.
    round_cost: float = 32.0
    """A first round of draws costs about this many solves of the finest level, within bounds."""
    round_draws: tuple[int, int] = (256, 2048)
    largest_round: int = 4096
    most_rounds: int = 7
    """Rounds double in size, so more of them would cost more than any sampling that they save."""
    share_to_finest: float = 0.2
    """About this share of the final draws goes on from a coarse level to the finest."""
    worth_a_round: float = 2.5
    """A round is drawn only if the sampling to come costs this many times as much."""
    chains_per_draws: float = 150.0
    """Beyond this many effective draws, chain samples gain weight in step with the draws."""

    # Calibrating.
    most_moves: int = 3
    """How often a level is explored again because the finest level's limit state lay elsewhere."""
    calibrated_failures: tuple[float, float] = (0.15, 0.97)
    """The pairs lie on the finest level's limit state if this share of them fails there."""
    worst_residual: float = 0.85
    """A line that leaves this share of the finest level's spread predicts nothing."""
    least_noise: float = 0.01
    """No level is taken as more exact than this share of the spread, since the pairs are few."""
    noise_margin: float = 1.7
    """Few pairs miss the large errors, which fall where weights are large, so noise is raised."""
    most_blurring: float = 1.5
    """A level's noise may raise the probability of its predicted failures by this factor."""

    # Sampling.
    spread_margin: float = 1.7
    """The proposal was fitted to the exploring level's own draws, so it suits others less well."""
    spreads: tuple[float, float] = (0.5, 5.0)
    """Bounds on the relative standard deviation of a term, which one outlier could distort."""
    link_overhead: float = 0.05
    """Draws without doubt go on too, so even an exact level passes on about this share."""
    least_gain: float = 0.7
    """A finer level is taken to clear up at least this share of the doubt: noises are rough."""
    heaviest_check: float = 4.0
    """Weights grow without bound on the safe side, and are checked as if they ended here."""
    fewest_draws: int = 256
    """The sample variance of fewer importance weights is not to be trusted."""
    fewest_effective: int = 60
    heavy_tail: float = 0.7
    """Hill's index above which importance sampling converges too slowly (Vehtari et al. 2024)."""
    growth: float = 1.5
    """A wave is at most this multiple of the draws so far, whose variance may be too high."""
    patience: float = 5.0
    """Sampling is given up if finishing it costs this many times as much as all before it."""
    wave_numbers: int = 4_000_000
    """Coordinates in one wave, and in the kept samples: each takes 8 bytes of memory."""
    kept_numbers: int = 5_000_000

    # Falling back to subset simulation.
    fewest_runs: int = 10
    """The scatter of fewer runs says too little of their error."""
    most_runs: int = 400
    """For a cov of 5%. A smaller one is allowed more, in proportion to the work that it takes."""


TUNING = Tuning()
