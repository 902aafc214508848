"""The paper's choice of parameters for an error eps, as printed and corrected."""

import math
from typing import NamedTuple

from mkvjax._base.errors import one_of, positive_number

from . import AEA, CAEA, CSAEA, EA, ESAEA, MCA, AbstractMethod

_METHODS: dict[str, type[AbstractMethod]] = {
    "mca": MCA,
    "ea": EA,
    "aea": AEA,
    "c-aea": CAEA,
    "es-aea": ESAEA,
    "es-aea-shrinking": ESAEA,
    "cs-aea": CSAEA,
}


class PaperChoice(NamedTuple):
    """Parameters, and their predicted `cost` in kernel evaluations, of order `eps**-exponent`."""

    estimator: str
    parameters: dict[str, float | str]
    cost: float
    exponent: int

    def method(self) -> AbstractMethod:
        """The method to run. A small eps can ask for more steps than any run may take."""
        return _METHODS[self.estimator](**self.parameters)  # pyright: ignore[reportArgumentType]


def paper_choice(
    estimator: str, *, eps: float, rate: float, corrected: bool = False
) -> PaperChoice:
    """The parameters that AlRachid, Bossy, Ricci and Szpruch give for an error of order `eps`.

    Every constant that the paper leaves open is taken as 1.

    Args:
        estimator: "mca", "ea", "aea", "c-aea", "es-aea" (one particle), "es-aea-shrinking"
            or "cs-aea".
        eps: The root mean square error aimed at, below 1/e.
        rate: The paper's lambda, at which the law forgets its start.
        corrected: As printed, the last four need not reach `eps`. Corrected, they get a burn-in
            and, if self-interacting, a window memory.

    Examples:
        >>> import mkvjax as mk
        >>> choice = mk.paper_choice("c-aea", eps=0.01, rate=0.5, corrected=True)
        >>> choice.method().clouds, f"{choice.cost:.1e}", choice.exponent
        (11, '2.0e+08', 4)
    """
    estimator = one_of("estimator", estimator, _METHODS)
    eps, rate = positive_number("eps", eps), positive_number("rate", rate)
    if eps >= 1 / math.e:
        raise ValueError(f"eps must be below 1/e, for log(1/eps) to exceed 1, got {eps:g}.")
    forgetting = max(math.log(1 / eps) / rate, eps)
    horizon, particles, clouds, burn_in, window = forgetting, 1 / eps, 1.0, 0.0, None
    match estimator:
        case "mca":
            particles, exponent = eps**-2, 5
        case "ea":
            horizon, exponent = eps**-2, 5
        case "aea":
            horizon, exponent = 1 / eps, 4
        case "c-aea":
            clouds, burn_in, exponent = 1 / (eps * horizon), forgetting * corrected, 4
        case "es-aea-shrinking":
            particles, exponent = eps**-2 / math.log(1 / eps), 6
            if corrected:
                particles, window, burn_in = eps**-2, 1.0, 2 * forgetting
        case _:
            single = estimator == "es-aea"
            particles, exponent = 1, 6 if single else 4
            if corrected:
                # One particle needs a memory of 1/eps, which then sets the time scale.
                window, exponent = 1 / eps, 5
                horizon = burn_in = forgetting * window
            horizon, clouds = (eps**-2, 1) if single else (horizon, eps**-2 / horizon)

    particles, clouds = math.ceil(particles - 1e-9), math.ceil(clouds - 1e-9)
    parameters = {"horizon": burn_in + horizon, "dt": eps, "particles": particles, "clouds": clouds}
    steps = (burn_in + horizon) / eps
    reach = min(steps, (window or math.inf) / eps)
    cost = clouds * particles**2 * steps
    if estimator == "es-aea-shrinking":
        parameters["shrink"] = True
        # The sum over steps k of (N n / k)^2 min(k, reach).
        cost = (particles / eps) ** 2 * (math.log(reach) + 0.5772 + 1 - reach / steps)
    elif estimator in ("es-aea", "cs-aea"):
        cost = clouds * (reach * (reach + 1) / 2 + (steps - reach) * reach)
    if burn_in:
        parameters["burn_in"] = burn_in
    if window:
        parameters |= {"memory": "window", "memory_time": window}
    return PaperChoice(estimator, parameters, cost, exponent)
