"""The numerical code that several models share: arrays only, no pandas.

Predictors are ``(rows, columns)``. Everything about targets has time on its last
axis, ``(..., targets, rows)``, so that candidate kernels and targets broadcast.
"""
