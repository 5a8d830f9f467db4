"""The full hierarchy of densities f_n, truncated in n."""
