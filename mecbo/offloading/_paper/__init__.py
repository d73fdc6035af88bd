"""The controllers and baselines of Yan, Lu and Giannakis, "Bayesian Optimization for Online Management in Dynamic
Mobile Edge Computing", IEEE Transactions on Wireless Communications, 2024. Equation numbers are that paper's.

torch comes in through `surrogate.py` alone, which only a GP controller that is being built imports.
"""
