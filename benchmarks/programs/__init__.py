"""Solves inside programs: layers, controllers, imaging, a network, tuning and a bootstrap."""
