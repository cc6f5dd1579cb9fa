"""From a tape to affine maps, loss families and curvature."""
