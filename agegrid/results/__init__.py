"""The result: its variables, its file and its plots."""
