"""What a controller would have cost over the period of a log, from the log alone."""
