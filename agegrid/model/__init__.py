"""Rates, formulas and founders: immutable, and unaware of grids."""
