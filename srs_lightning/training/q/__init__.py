"""Training the Q function of Controlled Decoding on TD targets."""
