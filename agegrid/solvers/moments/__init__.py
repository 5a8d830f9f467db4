"""The factorial moment densities of independent individuals."""
