"""Short cuts from numba's typed code to LLVM's, for arithmetic, arrays and `range`.

Those are most of what palm's loops hold. numba's general rules reach the same machine code, but
from several times as many instructions, and after working out each type again.
"""

import operator
from functools import cache
from typing import Any

from numba.core import cgutils, types
from numba.core.lowering import Lower
from numba.core.registry import cpu_target

_SQUARE = (operator.pow, types.float64, types.literal(2))


class Lowering(Lower):  # type: ignore[misc]
    """Whatever is not covered here is left to numba."""

    def lower_binop(self, wanted: Any, expression: Any, function: Any) -> Any:
        signature, operands = self.fndesc.calltypes[expression], (expression.lhs, expression.rhs)
        left, right = map(self._cast_var, operands, signature.args)
        if (function, *(self.typeof(operand.name) for operand in operands)) == _SQUARE:
            value = self.builder.fmul(left, left)
        else:
            emit = self.context.get_function(*_typed(function, signature.args))
            value = emit(self.builder, (left, right))
        return self.context.cast(self.builder, value, signature.return_type, wanted)

    def lower_getitem(
        self, wanted: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        if not is_entry(*signature.args):
            return super().lower_getitem(wanted, expression, array, index, signature)
        value = self.builder.load(self._entry(array, index, signature))
        return self.context.cast(self.builder, value, signature.return_type, wanted)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if not is_entry(*signature.args[:2]):
            return super().lower_setitem(array, index, value, signature)
        value = self._cast_var(value, signature.args[0].dtype)
        return self.builder.store(value, self._entry(array, index, signature))

    def lower_expr(self, wanted: Any, expression: Any) -> Any:
        if expression.op in ("getiter", "iternext"):
            kind, value = self.typeof(expression.value.name), expression.value.name
            if expression.op == "getiter" and kind == types.range_state64_type:
                return self._start_range(self.loadvar(value), wanted)
            if expression.op == "iternext" and kind == types.range_iter64_type:
                return self._step_range(self.loadvar(value), wanted)
        return super().lower_expr(wanted, expression)

    def _entry(self, array: Any, index: Any, signature: Any) -> Any:
        """A pointer to one entry. A negative index counts from the end."""
        builder, (kind, index_kind) = self.builder, signature.args[:2]
        array, index = self._cast_var(array, kind), self._cast_var(index, index_kind)
        indices = [index] if index_kind == types.intp else cgutils.unpack_tuple(builder, index)
        for axis, index in enumerate(indices):
            wrapped = builder.add(index, _field(builder, kind, array, "shape", axis))
            is_negative = builder.icmp_signed("<", index, index.type(0))
            indices[axis] = builder.select(is_negative, wrapped, index)
        offset = indices[0]
        for axis, index in enumerate(indices[1:], 1):
            rows = builder.mul(offset, _field(builder, kind, array, "shape", axis))
            offset = builder.add(rows, index)
        return builder.gep(_field(builder, kind, array, "data"), [offset], inbounds=True)

    def _start_range(self, state: Any, wanted: Any) -> Any:
        """numba's iterator is `(&next, stop, step, &count)`, of which the count is not needed."""
        builder, kind = self.builder, types.range_state64_type
        start, stop, step = (_field(builder, kind, state, end) for end in ("start", "stop", "step"))
        return self._record(wanted, cgutils.alloca_once_value(builder, start), stop, step)

    def _step_range(self, iterator: Any, wanted: Any) -> Any:
        """The next value, and whether it lies before the end."""
        builder = self.builder
        slot, stop, step = (builder.extract_value(iterator, position) for position in range(3))
        value = builder.load(slot)
        builder.store(builder.add(value, step, flags=["nsw"]), slot)
        below, above = (builder.icmp_signed(side, value, stop) for side in "<>")
        rises = builder.icmp_signed(">", step, step.type(0))
        return self._record(wanted, value, builder.select(rises, below, above))

    def _record(self, kind: Any, *fields: Any) -> Any:
        record = self.context.get_constant_undef(kind)
        for position, field in enumerate(fields):
            record = self.builder.insert_value(record, field, position)
        return record


def _field(builder: Any, kind: Any, record: Any, name: str, *inner: int) -> Any:
    position = cpu_target.target_context.data_model_manager[kind].get_field_position(name)
    return builder.extract_value(record, [position, *inner])


def is_entry(array: Any, index: Any) -> bool:
    """Whether `index` picks one float or integer out of an aligned, C-order array."""
    if not (isinstance(array, types.Array) and array.layout == "C" and array.aligned):
        return False
    indices = list(index) if isinstance(index, types.BaseTuple) else [index]
    return array.dtype in (types.float64, types.int64) and indices == [types.intp] * array.ndim


@cache
def _typed(function: Any, operands: tuple[Any, ...]) -> tuple[Any, Any]:
    """numba's type for an operator, and its signature for these operands."""
    kind = cpu_target.typing_context.resolve_value_type(function)
    return kind, kind.get_call_type(cpu_target.typing_context, operands, {})
