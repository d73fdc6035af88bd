"""What the default controllers share: the filter, the failure model, budget prices, the guardrail and intervals."""
