"""What a capable user would write without agegrid. Nothing here imports it."""
