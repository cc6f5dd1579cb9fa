"""The method for a loss with bounds or an L1 penalty."""
