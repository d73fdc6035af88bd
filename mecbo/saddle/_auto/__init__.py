"""`auto`, the default routing controller: forecast costs and arrivals, plan a few slots ahead, and act on the first."""
