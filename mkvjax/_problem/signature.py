"""What a model's programs read and return, and whether that makes an equation."""

import dataclasses
from collections.abc import Collection, Mapping

import jax

from mkvjax._trace.program import Program

from .events import Event
from .optional import COMMON
from .outputs import Outputs

# The views that depend on where the particles are.
OF_THE_CLOUD = frozenset({"features", "kernel", "particles", "weights"})


@dataclasses.dataclass(frozen=True)
class Signature:
    """What the programs read and return."""

    reads_features: bool
    reads_kernel: bool
    reads_particles: bool  # or their weights
    reads_batch: bool
    reads_time: bool
    feature_size: int
    brownian_motions: int  # of each particle's own
    common_motions: int
    events: tuple[Event, ...]
    constant_noise: bool
    outputs: Outputs

    @property
    def reads_atoms(self) -> bool:
        """Whether single particles count, through the kernel or directly."""
        return self.reads_kernel or self.reads_particles

    @property
    def motions(self) -> list[int]:
        """Those of each of the equation's noises."""
        return [self.brownian_motions, self.common_motions][: 1 + bool(self.common_motions)]

    @property
    def has_barriers(self) -> bool:
        return any(event.is_barrier for event in self.events)

    @property
    def is_plain_diffusion(self) -> bool:
        """Whether the drift and a particle's own noise make all of a generator that stays fixed."""
        return not (self.reads_batch or self.reads_time or self.common_motions or self.events)


def signature_of(
    programs: Mapping[str, Program],
    read: set[str],
    features: Program | None,
    dim: int,
    events: tuple[Event, ...],
) -> Signature:
    drift, outputs = (programs[name].code.results for name in ("drift", "f"))
    if drift.shape != (dim,):
        raise ValueError(
            f"drift returned shape {drift.shape}, but x0 has shape ({dim},): they must be equal."
        )
    noises = {name: programs[name] for name in ("diffusion", COMMON) if name in programs}
    motions = {
        name: _motions(name, noise.code.results.shape, dim) for name, noise in noises.items()
    }
    if not any(leaf.size for leaf in jax.tree.leaves(outputs)):
        raise ValueError("f returned no numbers to average.")
    means = features and features.code.results
    return Signature(
        reads_features="features" in read,
        reads_kernel="kernel" in read,
        reads_particles=bool(read & {"particles", "weights"}),
        reads_batch="batch" in read,
        reads_time="time" in read,
        feature_size=sum(leaf.size for leaf in jax.tree.leaves(means)),
        brownian_motions=motions["diffusion"],
        common_motions=motions.get(COMMON, 0),
        events=events,
        constant_noise=not any(noise.reads(0) or noise.keywords_read for noise in noises.values()),
        outputs=Outputs.like(outputs),
    )


def check_supported(
    programs: Mapping[str, Program],
    signature: Signature,
    stratonovich: Collection[str],
    has_hidden_momenta: bool,
) -> None:
    """Refuses what no step would get right."""
    if COMMON in stratonovich and programs[COMMON].keywords_read & OF_THE_CLOUD:
        raise ValueError(
            f"{COMMON} is Stratonovich's and reads the law, which that noise moves too. The "
            "drift's correction for that is not derived: write the equation in Ito's form."
        )
    for event in signature.events:
        if event.is_barrier and programs[event.trigger].reads("kernel"):
            raise ValueError(
                f"{event.trigger} reads law.kernel, whose change along a step is not known, so "
                "crossings would be missed. Write it with law.features or law.particles."
            )
    if has_hidden_momenta and (signature.events or signature.common_motions):
        raise ValueError("A model with hidden momenta can have neither events nor common noise.")


def _motions(name: str, shape: tuple[int, ...], dim: int) -> int:
    if len(shape) > 2 or shape[:1] not in ((), (dim,)) or 0 in shape:
        raise ValueError(
            f"{name} returned shape {shape}. With x0 of shape ({dim},) it must be () for "
            f"isotropic noise, ({dim},) for diagonal noise, or ({dim}, k) for k Brownian motions."
        )
    return shape[1] if len(shape) == 2 else dim
