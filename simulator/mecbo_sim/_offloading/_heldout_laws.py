"""The laws of the scenarios with `held_out = true`. Do not read or run them while tuning a controller."""
