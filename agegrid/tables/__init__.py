"""Life tables and measured times, from files as people save them to step functions."""
