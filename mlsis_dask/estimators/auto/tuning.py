"""Every number that tunes `Auto`, in the order of its phases.

None of them can bias an estimate: they decide how many solves it takes, and how soon the method
doubts itself. They were set on the problems of `experiments/accuracy.py`. Shares of the work and
variances of one draw are relative to the squared failure probability.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Learning a model.
    most_learned_inputs: int = 600
    """With more inputs a fit takes many seconds, and needs about as many solves as the sampler."""
    design_sizes: tuple[int, int] = (16, 64)
    """Bounds on the first design, which otherwise has two points for each input and four more."""
    design_spreads: tuple[float, float] = (2.5, 1.0)
    """Its standard deviation for few inputs, and for many."""
    design_reach: float = 4.5
    """No input goes further before it is known how far failure lies, since solvers may not cope."""
    cheap_design: float = 40.0
    """On a coarse mesh, a first design may cost this many solves of the finest."""
    usual_rows: tuple[float, float] = (24.0, 2.5)
    """Learning takes about the first number of solves, and the second for each input."""
    coarse_overhead: float = 24.0
    """Learning a coarse mesh also takes this many solves of the finest, to pair and check it."""
    doubt_per_noise: float = 8.0
    """Noise of some share of g's spread needs checks for 8 times as much doubt, at β = 3.5."""
    learnt_per_noise: float = 10.0
    """A difference between meshes of a tenth of g's spread is as hard to learn as g itself."""
    fewest_rows: int = 6
    most_rows: int = 400
    """A fit takes the cube of its rows in time, and with this many about a tenth of a second."""
    spare_rows: int = 16
    """Rows beyond the number of inputs that show whether a plane fits."""
    hopeless_error: float = 0.2
    """Held-out errors of this share of g's spread blur the probability about twofold."""
    least_learned_noise: float = 1e-5
    """No model is taken as more exact than this share of g's size: solvers print few digits."""
    least_shrinkage: float = 0.7
    """One wave of small errors may be luck, so it cuts the claimed uncertainty only this far."""
    chance_excess: float = 1.4
    """Two waves' errors often exceed the claimed ones by this factor through chance alone."""
    learned_noise_margin: float = 1.4
    """A learned model's errors have heavier tails than a normal law."""
    optimism: float = 1.5
    """The proposal covers what fails if g is this many standard deviations below its forecast."""
    free_cov: float = 0.035
    """A proposal for a learned level is refined as if for this accuracy. More only takes time."""
    free_scouts: int = 128
    many_outputs: int = 8
    """With more numbers from a solve, a union of half-spaces is tried as the failure domain."""
    half_space_spread: float = 4.0
    """One half-space gives terms with a relative spread of about 2.3. Much more means a misfit."""
    candidates: int = 2048
    """Free draws from which a wave is chosen and the checks are planned."""
    doubt_power: float = 1.5
    """At 2, points are chosen by the chance of a wrong verdict. Less looks further afield."""
    wave_share: float = 0.125
    """Waves grow to this share of the rows, since smaller ones would hardly change the fit."""
    most_pairs: int = 64
    """A difference between meshes that this many pairs have not taught is mostly noise."""
    lost_share: float = 0.25
    most_lost_waves: int = 2
    """An early model may stray where solves fail, so this many waves may lose that share."""
    worth_a_wave: float = 1.5
    """Learning ends once its doubt costs fewer checks than this many waves would."""
    recent_growth: float = 1.3
    """Progress is judged over the waves since the run had cost this factor less."""
    checks_per_solve: float = 1.0
    """Learning that has stalled ends if its doubt costs at most this multiple of the run so far."""
    patience_rows: int = 160
    """Otherwise it goes on for this many solves: a model often gets good only after a plateau,
    and they are a tenth of what the sampler needs at the least."""
    most_doubt: float = 1.5
    """Above this, checks cost about as much as the sampler, which assumes less."""
    most_starting_doubt: float = 3.0
    """Below this, a model that was given up still gives the sampler its first proposal."""

    # Probing a learned model's minor failure modes.
    most_searches: int = 128
    """Searches from this many directions find each of a dozen modes several times."""
    search_evaluations: int = 4000
    """For one step of all searches, which then takes a few hundredths of a second."""
    minor_mode: float = 0.05
    """A mode with less than this share of the probability gets next to none of the checks."""
    weak_margin: float = 0.6
    """Where g has not fallen below this share of its usual value, the model has no mode."""
    near_enough: float = 1.2
    """A solve within this distance of a mode's most likely point shows where the mode begins."""
    spots_per_wave: int = 8
    most_probes: int = 6
    """A model that has new minor modes after so many waves does not know the failure domain."""

    # Testing a learned model that never fails.
    search_distances: tuple[float, float] = (3.0, 10.0)
    """Its lowest points are solved this far out. Beyond them a probability is below 1e-23."""
    unsurprising_share: float = 0.5
    """A scout whose g is below this share of its forecast may be on the way to an unknown mode."""
    most_failure_searches: int = 4
    """A model that solves have contradicted this often is given up."""

    # Checking a learned model.
    free_share: float = 0.1
    """The share of the allowed variance that goes to the free draws. Less takes longer."""
    cheapest_check: float = 1 / 16
    """A mesh is planned as costing at least this, or it would call for millions of free draws."""
    variance_margin: float = 1.5
    """The stopping rule raises the variance by its own standard error, about by this factor."""
    plan_margin: float = 0.95
    """The plan aims a little below the allowed variance, which often saves a last small wave."""
    first_checks: int = 64
    """Enough for the usual accuracy where the model is good, and little to lose where it is not."""
    tail_width: float = 4.0
    heaviest_tail_check: float = 100.0
    """Draws up to this weight are checked in full where the model calls them safe by no more than
    `tail_width` standard deviations. A missed mode's draws have about this weight."""
    fewest_checks: int = 8
    heaviest_forecast: float = 20.0
    """Errors seen near the limit state say little of draws whose weight is beyond this."""
    worse_than_planned: float = 2.0
    """Checks that need this multiple of their planned cost send the model back to learn."""
    after_setback: float = 0.65
    """A model that was sent back once often keeps errors that few checks would show. Dropping only
    the checks that show them would then bias the estimate, so the cov to reach is cut this far."""
    most_setbacks: int = 2
    """A model that checks or scouts have sent back this often is given up the next time."""
    hiding_modes: int = 3
    """With this many known modes, a quarter or more of the scouts fail by one of them."""
    usual_scouts: float = 0.75
    """For forecasts: earlier solves usually stand in for the rest of the scouts."""
    most_old_scouts: int = 4096
    """The latest solves that may stand in for scouts. It bounds the time for a large store."""
    foreseen_error: float = 0.25
    """A failure was foreseen if its held-out forecast is within this share of its value."""
    surprising_margins: tuple[float, float] = (0.15, 0.5)
    """A failure surprises if its forecast was safe by three usual errors, but by no less and no
    more than these shares of the usual margin."""

    # Noisy solvers and failed solves.
    least_solver_noise: float = 1e-5
    """Differences below this share of g's spread are rounding, or the last printed digit."""
    noise_pairs: int = 16
    """They give the size of the noise to about a fifth."""
    harmless_noise: float = 0.01
    """Noise below this share of g's spread does not hold up a Markov chain."""
    noisy_work: float = 0.5
    """A noisy solver is given up if the checks to come exceed this over cov²: 200 at 5%."""
    most_failed_solves: float = 0.9
    """If a larger share of a wave fails, the model is broken and the run ends at once."""
    likely_failed_solve: float = 0.5
    """Before any estimate, only a failed solve whose region may be this likely ends the run."""
    negligible: float = 0.2
    """Failed solves may hold this share of the estimate's standard error."""
    most_walks: int = 4
    """Separate regions of failed solves that are followed up, at about 100 solves each."""
    walkers: int = 8
    walk_steps: int = 12
    """These steps bring a chain from 9 standard deviations to the edge of a region."""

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
