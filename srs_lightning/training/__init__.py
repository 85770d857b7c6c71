"""Training Q on TD targets, fitting a reward head, and shaping rewards for GRPO."""
