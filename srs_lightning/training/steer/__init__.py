"""Training Steer: distilling the tilted policy into a LoRA."""
