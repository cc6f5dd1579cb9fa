"""Every preconditioner, and the policy that picks and refreshes them."""
