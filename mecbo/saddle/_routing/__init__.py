"""Routing: work arrives at nodes, flows along links, and must all be served in the long run."""
