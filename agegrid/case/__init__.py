"""The case file's schema, turned into model objects."""
