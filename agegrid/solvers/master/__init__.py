"""The master equation, for rates that ignore age."""
