"""What stands above any controller: the holdout that measures its saving, and an operator's controls."""
