"""Choose a method and reach a tolerance. Written once for all methods."""
