"""Numba's compiler with a check before each load and store, for the checked mode (see `checking`)."""

from pathlib import Path

from llvmlite import ir

from pmprofile._native.checking import SHAPE
from pmprofile._native.compiler.pipeline import KernelCompiler
from pmprofile._native.releases import relying_on

with relying_on("numba"):
    from numba.core import cgutils
    from numba.core.analysis import compute_cfg_from_blocks
    from numba.core.compiler_machinery import PassManager, register_pass
    from numba.core.funcdesc import FunctionDescriptor
    from numba.core.ir import Block
    from numba.core.lowering import Lower
    from numba.core.typed_passes import NativeLowering

_WORD = ir.IntType(64)


class CheckingBuilder(ir.IRBuilder):
    def __init__(self, lower: Lower) -> None:
        super().__init__(lower.entry_block)
        self.lower = lower

    def _symbol(self, name: str, result: ir.Type, n_arguments: int) -> ir.Function:
        kind = ir.FunctionType(result, [_WORD] * n_arguments)
        return cgutils.get_or_insert_function(self.module, kind, f"pmprofile_{name}")

    def _place(self) -> ir.Value:
        text = f"{Path(self.lower.loc.filename).name}:{self.lower.loc.line}"
        return self.ptrtoint(self.lower.context.insert_const_string(self.module, text), _WORD)

    def checked(self, target: ir.Value, size: int) -> ir.Value:
        """A pointer to `size` bytes: `target`, or a harmless one if that has left the block it came from."""
        base = target
        while getattr(base, "opname", "") in ("bitcast", "getelementptr"):
            base = base.operands[0]
        if base is target or isinstance(base, ir.AllocaInstr | ir.GlobalValue | ir.Constant):
            return target
        words = [self.ptrtoint(own, _WORD) for own in (base, target)]
        words += [_WORD(size), self._place(), self.ptrtoint(self._symbol("table", _WORD, 0), _WORD)]
        return self.inttoptr(self.call(self._symbol("check", _WORD, len(words)), words), target.type)

    def load(self, ptr: ir.Value, *args: object, **options: object) -> ir.Value:
        kind = options.get("typ") or ptr.type.pointee
        return super().load(self.checked(ptr, self.lower.context.get_abi_sizeof(kind)), *args, **options)

    def store(self, value: ir.Value, ptr: ir.Value, align: int | None = None) -> ir.Value:
        return super().store(value, self.checked(ptr, self.lower.context.get_abi_sizeof(value.type)), align)

    def ret(self, status: ir.Value) -> ir.Value:
        """A positive status is numba's exception, which in a kernel comes only from its check of an index."""
        if isinstance(status, ir.Constant) and status.constant > 0:
            self.call(self._symbol("fault", ir.VoidType(), 2), [_WORD(SHAPE), self._place()])
            status = status.type(0)
        return super().ret(status)

    def return_after_fault(self) -> None:
        flag = super().load(self.bitcast(self._symbol("flag", _WORD, 0), _WORD.as_pointer()), align=8)
        with self.if_then(self.icmp_signed("!=", flag, _WORD(0))):
            self.ret(self.function.return_value.type(0))


class _Lower(Lower):
    def setup_function(self, fndesc: FunctionDescriptor) -> None:
        super().setup_function(fndesc)
        self.builder = CheckingBuilder(self)
        self.loops = [self.blocks[label] for label in compute_cfg_from_blocks(self.blocks).loops()]

    def pre_block(self, block: Block) -> None:
        super().pre_block(block)
        if any(block is head for head in self.loops):  # after a fault, a loop might never end
            self.builder.return_after_fault()


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "pmprofile_checked_lowering"
    lowering_class = _Lower


class CheckingCompiler(KernelCompiler):
    def define_pipelines(self) -> list[PassManager]:
        (manager,) = super().define_pipelines()
        position = [step for step, _ in manager.passes].index(NativeLowering)
        manager.passes[position] = _Lowering, "lowering with checks"
        manager.finalize()
        return [manager]
