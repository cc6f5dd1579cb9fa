"""The torch.optim side: the base class, its options and state dict, one step, and the loop."""
