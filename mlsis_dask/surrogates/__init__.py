"""Models that are learnt from solves, and predict a solver's outputs with an uncertainty.

`selection.fit` is the way in. Nothing here knows what the predictions are used for.
"""
