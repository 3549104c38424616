"""Compilers that treat an entry with all its kernels as one program.

Numba makes machine code of every function with all that it calls, over again at each level. And it keeps each callable
from outside, so a call copies every field of every array in its tuples: hundreds of words, of which few are read.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Keep the code for the callers, and make no machine code of it."""
        self._shared_module = self._final_module.clone()
        _relink(self._shared_module, "external", "linkonce_odr")
        for linkage in ("external", "linkonce_odr"):
            _relink(self._final_module, linkage, "available_externally")


class _EntryLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Hide the kernels, which lets LLVM drop the arguments that they do not use."""
        _relink(self._final_module, "linkonce_odr", "internal")
        super()._optimize_final_module()


class KernelCompiler(Compiler):
    """For functions that only other compiled functions call."""

    library: type = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class EntryCompiler(KernelCompiler):
    library = _EntryLibrary


def _relink(module: Any, old: str, new: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name == old and "fmplayer" in function.name:
            function.linkage = new
