"""Handing a named tuple from kernel to kernel by its address.

Numba passes each field on its own, and each array as seven numbers. With hundreds of them in every call,
that is most of the code that it has to compile.
"""

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from pmprofile._native.pointers import BaseContext, Context, Intrinsic, Signature, Values, cgutils
from pmprofile._native.releases import relying_on

with relying_on("numba"):
    from numba.core.datamodel import DataModelManager
    from numba.core.typing.templates import AttributeTemplate
    from numba.extending import infer_getattr, lower_getattr_generic


class Reference(types.Type):
    def __init__(self, target: types.BaseNamedTuple) -> None:
        self.target = target
        super().__init__(name=f"pmprofile.{target.instance_class.__name__}")

    @property
    def key(self) -> types.Type:
        return self.target


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> types.Type | None:
        return kind.target[kind.target.fields.index(name)] if name in kind.target.fields else None


@lower_getattr_generic(Reference)
def _read(
    context: BaseContext, builder: ir.IRBuilder, kind: Reference, value: ir.Value, name: str
) -> ir.Value:
    for argument in builder.function.args:
        if getattr(argument.type, "pointee", None) == value.type.pointee:
            argument.add_attribute("noalias")  # so that a field is not read again after every store
    return builder.load(cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name)))


@intrinsic
def by_reference(typing: Context, value: types.BaseNamedTuple) -> Intrinsic:
    """The tuple, for reading its fields. It lasts until the calling kernel returns, or comes here again."""

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return cgutils.alloca_once_value(builder, args[0])

    return Reference(value)(value), write
