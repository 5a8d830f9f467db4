"""Figures, studies and benchmarks. From the checkout, `python -m validation` runs all; `-m validation.NAME`, one."""
