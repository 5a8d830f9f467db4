"""Figures of results and studies. They read datasets only, so a stored file can be drawn again."""
