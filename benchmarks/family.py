"""Daily refits of the richer variance models, and of GARCH by optax's own optimisers."""

import numpy as np
import optax

import jaxvol as jv
from benchmarks.harness import peak_gigabytes, table
from benchmarks.rolling import WINDOW, Rolling, device_argument

# The last entry says whether arch defines the same likelihood: its skewed t is Hansen's.
MODELS = {
    "gjr-t": (jv.GJR(dist="t"), {"o": 1, "dist": "t"}, True),
    "egarch": (jv.EGARCH(), {"vol": "EGARCH", "o": 1}, True),
    "ar1-garch-skewt": (
        jv.GARCH(mean=jv.ARMA(1, 0), dist="skewt"),
        {"mean": "AR", "lags": 1, "dist": "skewt"},
        False,
    ),
}


def main(argv: list[str] | None = None) -> None:
    device = device_argument(__doc__, argv)
    returns = 100 * jv.log_returns(table("dow29_adjclose"))
    for name, (model, arguments, same_model) in MODELS.items():
        ours = Rolling(name, model, returns.iloc[-WINDOW - 256 :], device=device)
        ours.beside_arch(150, same_model, **arguments)
        ours.compare("scivol, its rolling fit", *ours.beside_scivol(name, 20))

    few = returns.iloc[-WINDOW - 32 :, :4]
    newton = Rolling("GARCH by projected_newton", jv.GARCH(), few, device=device)
    for name, optimizer in {"adam(0.003)": optax.adam(0.003), "lbfgs()": optax.lbfgs()}.items():
        other = Rolling(
            f"GARCH by optax.{name}", jv.GARCH(), few, optimizer=optimizer, device=device
        )
        print(f"  worst shortfall against Newton {np.max(newton.loglik - other.loglik):.2g}")
    print(f"Peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
