"""What a PCA or SVD run can say of its own error, in words."""

from thinwire.runs.result import RunReport
from thinwire.text import degrees
from thinwire_common.mentions import opt


def accuracy_columns(run: RunReport) -> dict[str, list[str]]:
    """A cell for each component, under each heading. An early model has none."""
    if not hasattr(run, "component_angles"):
        return {}
    tied = {index for group in run.tied for index in group}
    return {
        "variance error": [
            f"\N{PLUS-MINUS SIGN}{error:.2g}" for error in run.explained_variance_errors
        ],
        "angle": [
            degrees(angle) + " (tied)" * (i in tied) for i, angle in enumerate(run.component_angles)
        ],
    }


def error_statement(run: RunReport) -> list[str]:
    return _of_components(run) + _of_residual(run)


def _of_components(run: RunReport) -> list[str]:
    if not hasattr(run, "component_angles"):
        return []
    worst = degrees(max(run.component_angles))
    lines = [f"The roughest component is an estimated {worst} from the true one."]
    if run.angle_reached:
        lines = [f"Every component is within {run.angle:g}\N{DEGREE SIGN} of the true one."]
    elif run.angle:
        lines.insert(0, f"An angle of {run.angle:g}\N{DEGREE SIGN} was NOT reached.")
    for group in run.tied:
        numbers = [str(index + 1) for index in group if index < run.k]
        names = (
            f"Component {numbers[0]} is"
            if len(numbers) == 1
            else f"Components {', '.join(numbers)} are"
        )
        beyond = " with one or more beyond the last" * (group[-1] >= run.k)
        lines.append(f"{names} tied{beyond}: the data determines only their common span.")
    return lines


def _of_residual(run: RunReport) -> list[str]:
    if "residual" in run.estimates:
        spread = f"{run.residual_spread:.2g}"
        lines = [f"The residual is about {run.residual:.4g}, with a standard error of {spread}."]
    else:
        lines = [f"The residual is {run.residual:.6g}."]
    if run.ratio_bound is not None:
        chance = run.ratio_bound_failure_probability
        caveat = f", except with probability {chance:g}" if chance else ""
        bound = f"{run.ratio_bound + 5e-5 * (run.ratio_bound > 1 + 1e-9):.4f}"
        lines.append(f"It is proved to be at most {bound} times the best possible{caveat}.")
    has_angle = bool(getattr(run, "angle", None))
    proved = run.ratio_bound is not None and run.ratio_bound <= 1 + run.eps + 1e-9
    if run.eps_reached is False:
        lines.append(f"eps = {run.eps:g} was NOT reached, as far as the run can tell.")
    elif run.eps_reached and run.eps and not proved:
        how = f"; {opt.certify} would prove that" if run.ratio_bound and not has_angle else ""
        within = f"within {1 + run.eps:g} times the best"
        lines.append(f"By the run's own estimate, it is {within}{how}.")
    if estimated := [name.replace("_", " ") for name in run.estimates if name != "residual"]:
        lines.append(f"Also estimates: {', '.join(estimated)}.")
    return lines
