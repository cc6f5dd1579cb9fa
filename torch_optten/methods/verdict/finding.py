"""What the verdict can find."""

import enum


class Finding(enum.Enum):
    """Each value is the `reason` of a run that ends so."""

    MINIMUM = "Newton's step is within the accuracy"
    NO_MINIMUM = (
        "the loss has no minimum: it only tends to a limit as some parameters grow without bound, as it does when the "
        "features separate some of the targets perfectly. Add a penalty"
    )
    UNSETTLED = (
        "rounding errors leave some parameters unsettled, as they do when features are nearly collinear or of very "
        "different sizes. Centre and scale the features, or use float64"
    )
    KINK = "the curvature here does not last: the loss may have a kink"
    NOT_YET = (
        "no step lowers the loss, though Newton's model expects one to: it may have a kink here, or be noisy, as it is "
        "when features are nearly collinear"
    )
