"""One case at every combination of some keys' values."""
