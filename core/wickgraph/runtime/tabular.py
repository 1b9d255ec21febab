"""Results as pandas tables."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.runtime.errors import WickgraphError

if TYPE_CHECKING:
    import pandas


class Tabular:
    """A result whose attributes become a table's columns."""

    def __columns__(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        """The leading axes, which become the table's rows, and the attributes."""
        return np.shape(next(iter(vars(self).values()))), vars(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """Make a table with a column for each attribute. Further axes are numbered, as in `grad_0` and `grad_1`."""
        try:
            import pandas
        except ImportError:
            raise WickgraphError("missing_package", "to_pandas needs pandas. Run pip install pandas.") from None
        shape, attributes = self.__columns__()
        count = int(np.prod(shape))

        def columns() -> Iterator[tuple[str, Any]]:
            for name, given in attributes.items():
                values = np.asarray(given, object if isinstance(given, list) else None)
                if values.ndim == 0:
                    yield from [(name, [given] * count)] * (given is not None)
                    continue
                for index in np.ndindex(values.shape[len(shape) :]):
                    yield "_".join([name, *map(str, index)]), values[..., *index].ravel()

        rows = {"row": np.indices(shape)[0].ravel()} if len(shape) > 1 else {}
        return pandas.DataFrame(rows | dict(columns()))
