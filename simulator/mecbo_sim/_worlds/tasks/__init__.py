"""Worlds of the kind `tasks`: devices send tasks to servers while earlier ones are still running."""
