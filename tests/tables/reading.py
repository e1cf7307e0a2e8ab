import io
import warnings

from palm import PalmWarning
from palm._tables.dataset import select
from palm._tables.files import read_grid
from palm._tables.layout import lay_out


def read(content, *, encoding=None, sheet=None, header_row=None, **choices):
    """The data set, and the warnings joined into one text."""
    data = content.encode() if isinstance(content, str) else content
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PalmWarning)
        grid = read_grid(io.BytesIO(data), encoding=encoding, sheet=sheet)
        dataset = select(lay_out(grid, header_row), **choices)
    return dataset, "\n".join(str(warning.message) for warning in caught)


def as_csv(**columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows)
