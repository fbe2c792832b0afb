"""Weights, resampling, Markov kernels and proposal families."""
