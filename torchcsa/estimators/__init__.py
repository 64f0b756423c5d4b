"""Estimators turn each batch of a constraint into unbiased samples of its entries.

There is one class for each kind of constraint. `kinds.py` picks the class.
"""
