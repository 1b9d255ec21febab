"""Results as tables, for pandas and for notebooks."""

import html
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.runtime.errors import WickgraphError, brief

if TYPE_CHECKING:
    import pandas

_SHOWN_ROWS, _SHOWN_NUMBERS = 10, 6


def _cell(value: Any) -> str:
    if np.ndim(value):
        text = np.array2string(np.asarray(value), precision=4, threshold=_SHOWN_NUMBERS, edgeitems=2)
    else:
        text = f"{value:.10g}" if isinstance(value, float | complex) else brief(value, 60).strip("'")
    return f"<td>{html.escape(text)}</td>"


class Tabular:
    """A result whose attributes become a table's columns."""

    def __columns__(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        """The leading axes, which become the table's rows, and the attributes."""
        return np.shape(next(iter(vars(self).values()))), vars(self)

    def _repr_html_(self) -> str:
        """A notebook shows this: a line for each attribute, and a column for each of the first rows."""
        shape, attributes = self.__columns__()
        count = int(np.prod(shape))
        lines = []
        for name, given in attributes.items():
            values = np.asarray(given, object if isinstance(given, list) else None)
            shown = [values[index] for index in islice(np.ndindex(shape), _SHOWN_ROWS)] if values.ndim else [given]
            cells = "".join(_cell(each.item() if isinstance(each, np.generic) else each) for each in shown)
            lines += [f"<tr><th>{name}</th>{cells}</tr>"] * (given is not None)
        rest = f": the first {_SHOWN_ROWS} of {count} rows" * (count > _SHOWN_ROWS)
        return f"<table><caption>{type(self).__name__}{rest}</caption>{''.join(lines)}</table>"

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
