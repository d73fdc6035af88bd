"""The pages at `/` and `/docs`, and the read-only routes behind them."""
