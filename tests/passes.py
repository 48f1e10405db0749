"""The solver's pass over a window, beside automatic derivatives of the `lax.scan` form."""

import jax

from jaxvol.core.variance.fitting import Case, Fits
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.core.windows import Windows
from jaxvol.solvers.minimize import Options


def fast_and_slow(model, theta, y, inputs):
    """Each is the loss, its gradient and, for shocks that are not normal, the scores' product."""
    y, inputs, _ = model.window(y, inputs)
    window, windows = (
        VarianceWindow(model, y, inputs, None),
        Windows.single(y, *model.split(inputs)),
    )
    x = window.standardised(window.layout.unflatten(theta))
    case = Case(window.summary(), 0, windows.start[0], None)
    fast = Fits(model, windows, Options()).search(case).problem.evaluate(x, True)
    fast = fast._replace(value=fast.value + window.size * jax.numpy.log(window.scale))
    scores = jax.jacfwd(lambda x: window.terms(window.natural(x)))(x)
    return fast, (window.terms(theta).sum(), scores.sum(0), scores.T @ scores)
