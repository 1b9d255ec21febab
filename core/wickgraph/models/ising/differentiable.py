"""The parts of an Ising model's functions that serve JAX and PyTorch alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wickgraph.autodiff.framework import Framework
from wickgraph.autodiff.row_function import Operands, RowFunction
from wickgraph.runtime.arrays import Ints


def means_of_products(framework: Framework, function: RowFunction, count: int, operands: Operands) -> Any:
    """[..., product], with a row for each product."""
    numbers, xp = framework.array(np.arange(count, dtype=np.int32)[:, None]), framework.xp
    weights, beta, given, numbers = framework.broadcast([*(each[..., None, :] for each in operands), numbers])
    cases = xp.concatenate([framework.array(numbers, given), given], axis=-1) if given.shape[-1] else numbers
    return framework.checked(function, Operands(weights, beta, cases))[0]


def means_beside(
    terms: Ints, products: Ints, of_terms: Callable[[], Any], of_others: Callable[[Ints], Any], xp: Any
) -> Any:
    """[..., product]. Those that are terms of the model come from its gradient, which gives all at once."""
    place_of = {pair: place for place, pair in enumerate(map(tuple, np.sort(terms, axis=1).tolist()))}
    is_pair = (products[:, 2:] == products[:, -1:]).all(axis=1)  # the rest is an even number of one spin
    pairs = map(tuple, np.sort(products[:, :2], axis=1).tolist())
    places = np.where(is_pair, np.array([place_of.get(pair, -1) for pair in pairs], np.int64), -1)
    if (is_other := places < 0).all():
        return of_others(products)
    if not is_other.any():
        return of_terms()[..., places]
    places[is_other] = len(terms) + np.arange(is_other.sum())
    return xp.concatenate([of_terms(), of_others(products[is_other])], axis=-1)[..., places]
