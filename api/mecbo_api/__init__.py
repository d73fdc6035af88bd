"""The mecbo service and its client."""
