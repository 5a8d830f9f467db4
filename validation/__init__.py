"""Figures, studies and benchmarks. Run each from the checkout as `python -m validation.NAME`."""
