"""From a closure to derivatives. The methods see only `protocol`."""
