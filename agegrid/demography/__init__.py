"""What follows from one individual's life, where its rates depend on age alone."""
