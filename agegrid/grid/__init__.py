"""Cohorts, rates averaged over them, and packed symmetric storage."""
