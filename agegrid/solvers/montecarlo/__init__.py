"""Exact simulation, event by event. It shares nothing with the grid solvers but the model."""
