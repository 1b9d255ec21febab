"""Names for what the public functions accept."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, TypeAlias

import numpy.typing as npt

Number: TypeAlias = complex | Fraction | Decimal | str
"""A real or complex number, an integer of any size, a fraction, or text such as "1/3"."""

NumbersLike: TypeAlias = npt.ArrayLike | Number | Sequence["NumbersLike"]
"""A number, nested lists of numbers, or an array of NumPy, JAX, PyTorch or pandas."""

WeightsLike: TypeAlias = NumbersLike | Mapping[Any, Number]
"""Rows of numbers. Where a model has a weight for each edge, also one number for all, the name of an edge attribute,
or a dict or Series by edge."""

FieldsLike: TypeAlias = NumbersLike | Mapping[Any, Number]
"""Rows with a number for each vertex, or a dict or Series by vertex in which a vertex that is left out gets 0."""

EdgesLike: TypeAlias = Iterable[Any] | npt.ArrayLike
"""Pairs of vertex labels, a networkx graph, a DataFrame, a dict of neighbours, or a dense or sparse matrix."""

PairsLike: TypeAlias = Iterable[Sequence[Hashable]] | npt.ArrayLike | Literal["all"]
"""Pairs of vertex labels, or of edge indices where the states are on edges, or "all" for the whole matrix. An entry
may also hold any other number of them."""

GivenLike: TypeAlias = npt.ArrayLike | Mapping[Any, Any]
"""Evidence. Ising: a dict by vertex of +-1, or rows with 0 for a free spin. Others: a dict of values by edge index or
vertex, or rows with -1 for a free one. A masked entry is free too."""

MatrixLike: TypeAlias = npt.ArrayLike | Iterable[Any]
"""A dense matrix, or one of SciPy's sparse ones."""
