"""A model that has `events` or `common_diffusion` for something else is what it was without."""

import jax.numpy as jnp
import numpy as np
import pytest

import mkvjax as mk
from mkvjax._problem.problem import prepare


class Plain(mk.AbstractModel):
    def drift(self, x, law):
        return x

    def diffusion(self, x, law):
        return 0.5


class WithData(Plain):
    events: object = (0.1, 0.7)


class WithNumber(Plain):
    common_diffusion: float = 0.5

    def diffusion(self, x, law):
        return 0.5 + 0 * self.common_diffusion


class WithHelper(Plain):
    def common_diffusion(self, x, law):
        return 0.5

    def scale(self, x, law):
        return next(self.common_diffusion(x, law) for _ in range(1))

    def diffusion(self, x, law):
        return self.scale(x, law)


def with_members(**members):
    return type("Older", (Plain,), members)()


def unfinished(self):
    raise NotImplementedError


@pytest.mark.parametrize("x0", [[1.0], {"a": 1.0}], ids=["vector", "dict"])
@pytest.mark.parametrize(
    ("model", "is_told"),
    [
        (WithData(), False),
        (WithData(np.arange(3.0)), False),
        (WithNumber(), False),
        (with_members(events=lambda self: []), False),
        (with_members(events=lambda self: [("default", 0.0)]), True),
        (with_members(events=lambda self, path: path.sum()), True),
        (with_members(events=unfinished), True),
        (with_members(common_diffusion=0.3), True),
        (with_members(common_diffusion=lambda self: 0.3), True),
        (WithHelper(), True),
    ],
)
def test_it_is_no_part_of_the_equation(model, is_told, x0):
    equation = prepare(model, lambda x: 1.0, x0).equation(4)
    assert equation.signature.is_plain_diffusion
    assert ["is ignored" in note for note in equation.notes] == [True] * is_told


def test_a_subclass_may_build_on_the_common_noise_of_its_base():
    class Base(Plain):
        def common_diffusion(self, x, law):
            return 0.1

    class Louder(Base):
        def common_diffusion(self, x, law):
            return 2 * super().common_diffusion(x, law)

    equation = prepare(Louder(), jnp.sum, [1.0]).equation(4)
    assert equation.signature.common_motions == 1 and not equation.notes


def test_a_list_that_mixes_events_with_other_things_is_refused():
    jump = mk.events.Jump(lambda x, law: 1.0, lambda x, law, key: x)
    with pytest.raises(TypeError, match="must list only"):
        prepare(with_members(events=lambda self: [jump, None]), jnp.sum, [1.0]).equation(4)
