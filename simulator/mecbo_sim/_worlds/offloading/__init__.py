"""The offloading world: the system model of Yan, Lu and Giannakis (2024), and laws that depart from it."""
