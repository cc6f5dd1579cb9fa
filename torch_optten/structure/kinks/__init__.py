"""From a tape to kinks: maxima and norms of affine maps."""
