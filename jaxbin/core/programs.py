"""Compiled programs that outlast their process."""

import contextlib
import functools
import pickle
import uuid
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxbin.core import naming, store
from jaxbin.core.limits import usable_cores

Options = dict[str, bool | int | str]


def compiler_options(optimise: bool = True, parallel: bool = False) -> Options:
    """XLA's options on a CPU, less any that this version of it does not know."""
    wanted = _wanted_options(optimise, parallel)
    return {name: value for name, value in wanted.items() if name in _known_options()}


def _wanted_options(optimise: bool, parallel: bool) -> Options:
    wanted: Options = {
        "xla_backend_optimization_level": 2 * optimise,
        # One module for most kernels compiles in 60% of the time that one for each takes.
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(usable_cores(), 8),
        # This library is tuned for large matrices, and is slow on our thin ones.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    if not parallel:
        wanted["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return wanted


@functools.cache
def _known_options() -> set[str]:
    if jax.default_backend() != "cpu":
        return set()
    if _are_known(every := _wanted_options(optimise=False, parallel=False)):
        return set(every)
    return {name for name, value in every.items() if _are_known({name: value})}


def _are_known(options: Options) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return False
    return True


def kept_program(
    function: Callable[..., object],
    arguments: Sequence[object],
    choices: tuple[bool, bool],
    definition: object = None,
) -> Compiled:
    """The function compiled for arguments like these, with `compiler_options(*choices)`.

    If a `definition` says all that the function depends on, the program is looked for under that,
    and nothing is traced. Otherwise it is looked for by what tracing the function gives.
    """
    if store.folder() is None:
        return _compile(jax.jit(function).lower(*arguments), choices)
    name = None
    if definition is not None:
        with contextlib.suppress(naming.Unnameable):
            name = naming.name_of(definition, choices)
    if name and (found := _load(name, arguments)):
        return found
    # What JAX's own cache supplies is serialised without its machine code. It must not find this.
    mark = f"_{uuid.uuid4().hex}"

    def marked(*arguments: object) -> object:
        return function(*arguments)

    marked.__name__ = getattr(function, "__name__", "program") + mark
    lowered = jax.jit(marked).lower(*arguments)
    name = name or _name_by_content(lowered, mark, choices)
    if name and (found := _load(name, arguments, lowered.out_tree)):
        return found
    program = _compile(lowered, choices)
    if name:
        _save(name, program)
    return program


def _compile(lowered: Lowered, choices: tuple[bool, bool]) -> Compiled:
    return lowered.compile(compiler_options(*choices))  # type: ignore[arg-type]


def _name_by_content(lowered: Lowered, mark: str, choices: tuple[bool, bool]) -> str | None:
    """A program that calls the host holds addresses in this process, and gets none."""
    if "callback" in (text := str(lowered.compiler_ir()).replace(mark, "")):
        return None
    return naming.name_of(text, str(lowered.in_avals), str(lowered.out_info), choices)


def _save(name: str, program: Compiled) -> None:
    # A program must not be kept under the name of files that were replaced while they were in use.
    if naming.digest_of_source() != naming.SOURCE:
        return
    try:
        executable, _, outputs = serialize_executable.serialize(program)
    except Exception:  # not every device can do this, and they say so in different ways
        return
    store.write(name, pickle.dumps((executable, _pickled(outputs))))


def _pickled(structure: jax.tree_util.PyTreeDef) -> bytes:
    """Nothing, for a structure that would not come back the same. Tracing will then give it.

    Equinox's modules hold marks that are compared by identity, and a user's class may be local.
    """
    try:
        pickled = pickle.dumps(structure)
        return pickled if pickle.loads(pickled) == structure else b""
    except Exception:
        return b""


def _load(
    name: str, arguments: Sequence[object], outputs: jax.tree_util.PyTreeDef | None = None
) -> Compiled | None:
    if (content := store.read(name)) is None:
        return None
    device = naming.default_device()
    try:
        executable, described = pickle.loads(content)
        if b"lapack_" in executable:
            _prepare_lapack()
        return serialize_executable.deserialize_and_load(
            executable,
            jax.tree.structure((tuple(arguments), {})),
            pickle.loads(described) if outputs is None else outputs,
            device.client,
            [device],
        )
    except Exception:  # it is then compiled again, and replaced
        return None


@functools.cache
def _prepare_lapack() -> None:
    """jaxlib looks up LAPACK's routines only as it lowers a call of one. Until then they crash."""
    jax.jit(jax.lax.linalg.lu).lower(np.ones((1, 1), jnp.float32))
