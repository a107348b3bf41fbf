"""Sparing LLVM the work that numba would have it do many times over.

numba gives each function a wrapper for Python, optimises both, and makes machine code of them. It then copies the
function into every caller, where it is optimised and made into machine code again. Here a function is first only a
*body*, in LLVM's language. It gets a wrapper and machine code if Python calls it, and a long one is optimised once.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import Environment

# LLVM would not inline a body of this many lines unless it were told to, so a caller gains nothing from seeing it.
_LONG_LINES = 600
# How the name starts of the variable in which numba puts a function's Python objects.
_ENVIRONMENT = "_ZN08NumbaEnv"


@contextmanager
def as_bodies(context: Any) -> Iterator[None]:
    """Around a compilation, with the compiler's lock held. Other programs' numba functions are left as they were."""
    context.refresh()  # The first time, this compiles numba's own runtime, which must have machine code.
    codegen = context.codegen()
    before, codegen._library_class = codegen._library_class, _Body
    try:
        yield
    finally:
        codegen._library_class = before


def wrapped(body: Any, release_lock: bool) -> Any:
    """From numba's `CompileResult` of a body, one that Python can call."""
    context, description = body.target_context, copy.copy(body.fndesc)
    # The wrapper adds objects to its environment, which the cached body's lacks.
    description.env_name += "_wrapper"
    environment, library = Environment.from_fndesc(description), _Wrapper(context.codegen(), description.qualname)
    library.enable_object_caching()
    library.add_linking_library(body.library)
    context = context.subtarget(enable_nrt=True)
    with context.push_code_library(library):
        context.create_cpython_wrapper(library, description, environment, None, release_gil=release_lock)
    context.post_lowering(None, library)
    entry_point = context.get_executable(library, description, environment)
    return body._replace(
        library=library, fndesc=description, environment=environment, entry_point=entry_point, metadata=None
    )


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        """numba would also build a pipeline of passes for each function that is only declared."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _Wrapper(_Library):
    def _optimize_final_module(self) -> None:
        """Each part has been optimised already, and numba never inlines a body into its wrapper."""


class _Body(_Library):
    _environments: tuple[str, ...] = ()

    def add_ir_module(self, module: ir.Module) -> None:
        # numba's own helpers come with a wrapper for C, which nothing calls.
        if module.name != "cfunc_wrapper":
            self._environments += tuple(name for name in module.globals if name.startswith(_ENVIRONMENT))
            super().add_ir_module(module)

    def finalize(self) -> None:
        callees = dict.fromkeys(self._linking_libraries)
        self._long_callees = [each for each in callees if isinstance(each, _Body) and each._is_long]
        self._linking_libraries = [each for each in callees if each not in self._long_callees]
        super().finalize()

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for callee in self._long_callees:
            self._final_module.link_in(callee._get_module_for_linking(), preserve=True)

    def _finalize_final_module(self) -> None:
        if self._environments:
            # Callers copy from the module for linking. Machine code is made only of the variables that numba sets.
            self._finalized = True
            self._get_module_for_linking()
            variables = "\n".join(f'@"{name}" = common global i8* null' for name in dict.fromkeys(self._environments))
            self._final_module = binding.parse_assembly(f"{self._codegen._create_empty_module(self.name)}\n{variables}")
        super()._finalize_final_module()

    @cached_property
    def _is_long(self) -> bool:
        text = str(self._get_module_for_linking())
        return text.count("\n") > _LONG_LINES and "alwaysinline" not in text
