"""What is learned on the policy's hidden states, and its files."""
