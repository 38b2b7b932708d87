"""How the one loss is minimised or sampled, on tensors."""
