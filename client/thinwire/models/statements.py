"""What a PCA or SVD run can say of its own error, in words."""

from thinwire.runs.result import RunReport


def error_statement(run: RunReport) -> list[str]:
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
    proved = run.ratio_bound is not None and run.ratio_bound <= 1 + run.eps + 1e-9
    if run.eps_reached is False:
        lines.append(f"eps = {run.eps:g} was NOT reached, as far as the run can tell.")
    elif run.eps_reached and run.eps and not proved:
        how = "; --certify would prove that" if run.ratio_bound is not None else ""
        within = f"within {1 + run.eps:g} times the best"
        lines.append(f"By the run's own estimate, it is {within}{how}.")
    if estimated := [name.replace("_", " ") for name in run.estimates if name != "residual"]:
        lines.append(f"Also estimates: {', '.join(estimated)}.")
    return lines
