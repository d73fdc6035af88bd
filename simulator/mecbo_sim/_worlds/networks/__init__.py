"""The worlds of the saddle-point learners: fog offloading, load balancing, a team of robots and a processor."""
