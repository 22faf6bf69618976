"""Observed entries of which each device holds some rows."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from fo_relax.kernels.observed import Bands, Scattered


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spread:
    """Blocks that are split along their first axis. Every device has the factors whole."""

    blocks: Bands | Scattered
    mesh: Mesh = field(metadata={"static": True})

    def gradients(self, left: Array, right: Array, aim: float = 1.0) -> tuple[Array, Array, Array]:
        """Return the loss and its gradient in each factor, with one sum over the devices."""
        (axis,) = self.mesh.axis_names

        def share(blocks: Bands | Scattered, left: Array, right: Array) -> tuple[Array, Array, Array]:
            if isinstance(blocks, Scattered):
                return jax.lax.psum(blocks.gradients(left, right, aim), axis)
            height = blocks.target.shape[0] * blocks.target.shape[1]
            padded = jnp.pad(left, ((0, height * self.mesh.size - len(left)), (0, 0)))
            first = height * jax.lax.axis_index(axis)
            rows = jax.lax.dynamic_slice_in_dim(padded, first, height)
            loss, by_rows, by_right = blocks.gradients(rows, right, aim)
            by_left = jax.lax.dynamic_update_slice_in_dim(jnp.zeros_like(padded), by_rows, first, 0)
            return jax.lax.psum((loss, by_left[: len(left)], by_right), axis)

        whole = PartitionSpec()
        layout = (PartitionSpec(axis), whole, whole)
        summed = jax.shard_map(share, mesh=self.mesh, in_specs=layout, out_specs=whole, check_vma=False)
        return summed(self.blocks, left, right)
