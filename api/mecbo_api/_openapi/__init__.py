"""The OpenAPI document, built from the registry of problem kinds."""
