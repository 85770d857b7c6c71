"""Training the one-pass head: stored steps, a linear teacher, the matrix, and rounds of all three."""
