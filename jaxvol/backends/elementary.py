"""Elementary functions as arithmetic on a graph's nodes, so that they run on vector units.

They are accurate to a few units in the last place of a float64. Subnormal numbers count as zero,
as they do in XLA.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxvol.backends.graph import Node, Unsupported

# ln 2 in two parts, the first short enough that its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds a float to a whole number, and leaves that number in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_FRACTION_BITS, _BIAS = 52, 1023
# B_2k / 2k, the terms of the asymptotic series of digamma.
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)
_DIGAMMA_SHIFT = 10


def _bits(x: Node) -> Node:
    return x.to(np.int64, "bitcast")


def _float(bits: Node) -> Node:
    return bits.to(np.float64, "bitcast")


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Estrin's scheme, whose short chains of dependence suit a recursion."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _small_expm1(x: Node) -> Node:
    """For |x| <= ln 2 / 2."""
    return x + x * x * _polynomial(x, [1 / math.factorial(k) for k in range(2, 14)])


def exp(x: Node) -> Node:
    # With 2^(k-1) in place of 2^k, the scale is finite up to the overflow and 0 at the underflow.
    x = x.apply("max", -708.5).apply("min", 710.0)
    shifted = x * (1 / math.log(2)) + (_ROUNDER + _BIAS - 1)
    k = shifted - (_ROUNDER + _BIAS - 1)
    scale = _float(_bits(shifted).apply("shift_left", _FRACTION_BITS))
    return (_small_expm1(x - k * _LN2_HIGH - k * _LN2_LOW) * 2 + 2) * scale


def log(x: Node) -> Node:
    # x = m 2^k, with m between sqrt(1/2) and sqrt(2).
    root = _bits(x.like(math.sqrt(0.5)))
    moved = _bits(x) + (_bits(x.like(1.0)) - root)
    biased = moved.apply("shift_right_logical", _FRACTION_BITS)
    k = _float(biased | _bits(x.like(2.0**52))) - (2.0**52 + _BIAS)
    m = _float((moved & (1 << _FRACTION_BITS) - 1) + root)
    s = (m - 1) * 2 / (m + 1)
    square = s * s
    series = _polynomial(square, [1 / ((2 * j + 1) * 4**j) for j in range(1, 10)])
    found = (s + s * square * series) + k * math.log(2)
    found = (x < math.inf).where(found, x)
    return (x > 0).where(found, x.apply("eq", 0).where(x.like(-math.inf), math.nan))


def log1p(x: Node) -> Node:
    rounded = x + 1
    usual = (rounded > 0) & (rounded < math.inf)
    return log(rounded) + usual.where((x - (rounded - 1)) / rounded, 0)


def expm1(x: Node) -> Node:
    return (x.apply("abs") < math.log(2) / 2).where(_small_expm1(x), exp(x) - 1)


def tanh(x: Node) -> Node:
    fall = expm1(x.apply("abs") * -2)
    ratio = fall / (fall + 2)
    return (x < 0).where(ratio, -ratio)


def power(base: Node, exponent: Node) -> Node:
    def is_whole(x: Node) -> Node:
        return x.apply("floor").apply("eq", x)

    size = exp(exponent * log(base.apply("abs")))
    signed = is_whole(exponent).where(is_whole(exponent * 0.5).where(size, -size), math.nan)
    is_one = exponent.apply("eq", 0) | base.apply("eq", 1)
    return is_one.where(1, (base < 0).where(signed, size))


def digamma(x: Node) -> Node:
    right = (x < 0).where(-x + 1, x)
    far = right + _DIGAMMA_SHIFT
    inverse_square = 1 / (far * far)
    found = log(far) - 0.5 / far - inverse_square * _polynomial(inverse_square, _DIGAMMA_SERIES)
    for k in reversed(range(_DIGAMMA_SHIFT)):
        found -= 1 / (right + k)
    fraction = x - (x + 0.5).apply("floor")
    reflected = found - math.pi / (fraction * math.pi).apply("tan")
    reflected = fraction.apply("ne", 0).where(reflected, math.nan)
    return (x > 0).where(found, reflected)


def polygamma(order: Node, x: Node) -> Node:
    """Only the derivative of `digamma`, which is all that a Hessian needs."""
    if not order.equals(1):
        raise Unsupported("this order of polygamma")
    right = (x < 0).where(-x + 1, x)
    inverse = 1 / (right + _DIGAMMA_SHIFT)
    series = _polynomial(inverse * inverse, [2 * k * c for k, c in enumerate(_DIGAMMA_SERIES, 1)])
    found = inverse * (inverse * (inverse * series + 0.5) + 1)
    for k in reversed(range(_DIGAMMA_SHIFT)):
        found += (1 / (right + k)) * (1 / (right + k))
    cosecant = math.pi / ((x - (x + 0.5).apply("floor")) * math.pi).apply("sin")
    return (x < 0).where(cosecant * cosecant - found, found)


def _in_float64(function: Callable[..., Node], *operands: Node) -> Node:
    return function(*(x.to(np.float64) for x in operands)).to(operands[0].dtype)


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    "exp": exp,
    "exp2": lambda x: exp(x * math.log(2)),
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "logistic": lambda x: 1 / (exp(-x) + 1),
    "tanh": tanh,
    "pow": power,
    "digamma": digamma,
    "polygamma": polygamma,
}
EXPANSIONS = {name: functools.partial(_in_float64, f) for name, f in _FUNCTIONS.items()}

FROM_C_LIBRARY = frozenset(
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc lgamma sin sinh tan".split()  # noqa: SIM905
)
"""These are called lane by lane. In a likelihood they seldom depend on the row."""
