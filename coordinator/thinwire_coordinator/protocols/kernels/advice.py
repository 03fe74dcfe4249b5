"""Notes on a fit to random features that the user should not take at face value."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.mentions import opt
from thinwire_common.numerics import linalg
from thinwire_coordinator.protocols.kernels.inputs import Inputs
from thinwire_coordinator.protocols.rounds import Run

# A model that explains less of the held-out variance than this is called poor.
_POOR = 0.25
# A column whose deviation is this many times below the largest adds next to nothing to a kernel.
# A few such columns are usual, as at the edge of an image, unless they are far smaller still.
_FAINT, _FAINT_PART, _LOST = 30, 0.25, 1000
# Below this mean, the kernel of most pairs of rows is lost in the noise of a few hundred features.
_NARROW = 0.02
# A linear fit's error must be below this part of the model's to be worth mentioning.
_CLEARLY_BETTER = 0.9


def note_score(
    run: Run, inputs: Inputs, error: float, linear_error: float | None, variance: float
) -> None:
    if not variance:
        return
    score = 1 - error / variance
    if linear_error is not None and linear_error < _CLEARLY_BETTER * error - 1e-6 * variance:
        linear = 1 - linear_error / variance
        run.note(
            f"the held-out R^2 is {score:.2f}, and a linear fit's {linear:.2f}; without "
            f"{opt.penalty}, the model takes a linear part where that helps"
        )
    elif score < _POOR:
        scale = "" if inputs.kernel.scale else f"{opt.scale}, "
        run.note(
            f"the model is poor: its held-out R^2 is {score:.2f}. The columns may say little of "
            f"the target; or try {scale}another {opt.gamma} or {opt.features}, or a larger "
            f"{opt.size}"
        )


def note_scales(run: Run, inputs: Inputs, deviations: Array) -> None:
    """`deviations` are those of the columns, as the kernel sees them."""
    varying = np.flatnonzero(deviations)
    if inputs.kernel.scale or not len(varying):
        return
    ratios = deviations.max() / deviations[varying]
    if np.mean(ratios > _FAINT) >= _FAINT_PART or ratios.max() > _LOST:
        names = inputs.layout.columns
        large, small = (
            repr(names[column]) if names else f"#{column + 1}"
            for column in varying[[ratios.argmin(), ratios.argmax()]]
        )
        run.note(
            f"column {large} varies {ratios.max():.2g} times as much as column {small}, so the "
            f"kernel hardly sees the smaller ones; if their units differ, give {opt.scale}"
        )


def note_approximate(run: Run, inputs: Inputs, size: int) -> None:
    run.note(
        f"the figures are for {size:,} random features, which only approximate the kernel, so an "
        f"eigenvalue may be off by a tenth or more; {opt.size(4 * size)} about halves that. "
        "For accurate ones, from landmark rows that every site sees, use "
        f'`KernelPCA(sketch="refined")` or `thinwire spsd --kernel {inputs.kernel.name} --centre`'
    )


def note_narrow_kernel(run: Run, inputs: Inputs, mean: Array) -> None:
    """The squared length of the features' mean is the mean of the kernel over all pairs."""
    n, d = inputs.layout.shape
    if inputs.kernel.name == "rbf" and (typical := linalg.energy(mean)) < _NARROW + 1 / n:
        scale = "" if inputs.kernel.scale else f"{opt.scale} with "
        usual = inputs.kernel.scale and inputs.kernel.gamma <= 1 / d
        remedy = (
            f"a smaller {opt.gamma}"
            if usual
            else f"{scale}{opt.gamma(f'{1 / d:.2g}')}, or a smaller one"
        )
        run.note(
            f"the kernel between two rows is only {typical:.1g} on average, too little for random "
            f"features to follow; try {remedy}"
        )
