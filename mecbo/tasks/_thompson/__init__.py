"""The default controller of tasks: Thompson sampling from Bayesian models of delay, failures and the other metrics.

Shapes: T targets, M settings of the knobs, C covariates, J basis functions of a setting, P parts of a regression.
A leading axis of two holds the *views*: the posterior mean, and a draw from the posterior.
Drift is counted in decisions, and queues in seconds. The manual's page on the model gives the whole.
"""
