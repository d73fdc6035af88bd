"""Live deployments: controllers in memory, kept in step with the store."""
