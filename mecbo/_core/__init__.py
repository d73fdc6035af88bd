"""What every problem kind builds on: controllers, problems, records, validation and saved state."""
