"""Several devices. JAX can track how each array lies on them, which diffrax's loops cannot."""

import jax
from jaxtyping import PyTree

from jaxbin.core.checks import leaves_of
from jaxbin.core.tracing import layers_of
from jaxbin.core.versions import varying_axes


def is_on_a_mesh(values: PyTree = None) -> bool:
    """Whether this code runs under a mesh of devices, as in `pmap`, or these values lie on one."""
    traced = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.core.Tracer)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in traced)]
    return not all(mesh.empty for mesh in meshes)


def require_untracked(arguments: PyTree) -> None:
    """Refuse arguments whose types say how they differ from device to device."""
    for leaf in leaves_of(arguments):
        if not isinstance(leaf, jax.core.Tracer):
            continue
        if varying_axes(jax.typeof(leaf)):
            raise TypeError(
                "Pass check_vma=False to jax.shard_map: the loops of diffrax and Equinox cannot "
                "say which values vary from device to device."
            )
        unset = jax.typeof(leaf).sharding.mesh.explicit_axes and not is_on_a_mesh()
        if unset or _is_mapped_over_explicit_axis(leaf):
            raise TypeError(
                "Pass axis_types=(jax.sharding.AxisType.Auto,) to jax.make_mesh, with one for each "
                "axis: the loops of diffrax and Equinox cannot be mapped over an explicit axis."
            )


def _is_mapped_over_explicit_axis(value: jax.core.Tracer) -> bool:
    axes = (getattr(layer._trace, "axis_data", None) for layer in layers_of(value))
    return any(getattr(axis, "explicit_mesh_axis", None) for axis in axes)
