"""Numbers and columns as plain text."""

import decimal
import math
from collections.abc import Iterable, Sequence


def columns(rows: Sequence[Sequence[str]], indent: int = 0) -> str:
    """Left-aligned columns. One that is empty throughout takes no room."""
    from rich.cells import cell_len  # Chinese characters are two cells wide

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    padded = (
        [
            cell + " " * (width - cell_len(cell))
            for cell, width in zip(row, widths, strict=True)
            if width
        ]
        for row in rows
    )
    return "\n".join((" " * indent + "  ".join(row)).rstrip() for row in padded)


def round_outward(bound: float, digits: int, *, up: bool) -> str:
    """A bound in few digits, rounded so that what is printed is still a bound."""
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    rounded = context.create_decimal_from_float(bound + 0.0)
    return f"{float(rounded):.{digits}g}" if digits <= 15 else f"{rounded:g}"


def round_inward(low: float, high: float, keeping: float | None = None) -> tuple[float, float]:
    """A range within this one, in few digits. It loses under 1%, and never the value `keeping`."""
    ends = []
    for end, way in ((low, decimal.ROUND_CEILING), (high, decimal.ROUND_FLOOR)):
        # A range of decades keeps three digits at its small end.
        step = min((high - low) / 200, abs(end) / 100 if low > 0 else math.inf)
        if step <= 1e-14 * max(abs(low), abs(high)):
            return low, high
        unit = decimal.Decimal(1).scaleb(math.floor(math.log10(step)))
        exact = decimal.Decimal(repr(float(end)))  # so that a bound of 0.1 stays 0.1
        ends.append(float((exact / unit).to_integral_value(way) * unit))
    if keeping is not None and low <= keeping <= high:
        return min(ends[0], keeping), max(ends[1], keeping)
    return ends[0], ends[1]


def list_gaps(gaps: Iterable[float]) -> str:
    """`0.5, 2 and 30`, each rounded up."""
    *others, last = (round_outward(float(gap), 3, up=True) for gap in gaps)
    return f"{', '.join(others)} and {last}"


def roughly(value: float) -> str:
    """Three significant digits, with 1230 in place of 1.23e+03."""
    return f"{float(f'{value:.3g}'):g}"


def duration(seconds: float) -> str:
    """To a hundredth of a second, or a thousandth if that would show nothing."""
    return f"{seconds:.2f} s" if seconds >= 0.01 else f"{max(seconds, 0.001):.3f} s"


def percent(chance: float) -> str:
    """A probability, with a decimal where it is near certain."""
    return f"{chance:.0%}" if chance < 0.985 or chance == 1 else f"{min(chance, 0.999):.1%}"


def digits_for(value: float, resolution: float) -> int:
    """Six significant digits, or as many as show a change of `resolution`."""
    ratio = abs(value) / resolution if resolution > 0 else 0.0
    return max(6, min(17, math.ceil(math.log10(ratio)) + 1)) if 0 < ratio < math.inf else 6


def counted(count: int, one: str, many: str = "") -> str:
    """`1 row`, or `1,200 rows`."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"
