"""An attribute that sets a shape is named, with the remedy."""

import jax
import jax.numpy as jnp
import pytest

import jaxlqr as jl

SCALAR = jl.Plant(1.2, 1.0)


class Searching(jl.Learner):
    def __init__(self, use, **options):
        super().__init__(-0.5, **options)
        self.use, self.candidates, self.rounds, self.grid, self.pace = use, 6, 3, (2, 3), 0.01

    def init(self, epoch):
        return (), jl.Policy(self.K0)

    def update(self, state, statistics, epoch, key):
        return state, jl.Policy(self.K0 + self.pace * self.use(self, key, statistics))


def draws(self, key, _):
    return jax.random.normal(key, (self.candidates,)).mean()


@pytest.mark.parametrize(
    ("use", "names"),
    [
        (draws, ("candidates",)),
        (lambda self, *_: jnp.zeros(self.candidates * self.rounds).sum(), ("candidates", "rounds")),
        (lambda self, *_: sum(0.1 for _ in range(self.rounds)), ("rounds",)),
        (lambda self, *_: jnp.ones(self.grid).mean(), ("grid",)),
        (lambda self, *_: jnp.ones(9)[: self.rounds].mean(), ("rounds",)),
        (lambda self, *_: 1.0 if self.pace > 0 else 0.0, ("pace",)),
    ],
)
def test_the_message_names_it_and_its_remedy_works(use, names):
    with pytest.raises(ValueError, match=f"Searching uses self.{names[0]}") as refusal:
        jl.simulate(SCALAR, Searching(use), 4, 32, 2)
    assert f"`static = {names!r}`" in str(refusal.value)
    mended = type("Mended", (Searching,), {"static": names})
    assert not jl.simulate(SCALAR, mended(use), 4, 32, 2).aborted.any()


def test_in_the_other_ways_to_run_a_learner(x64):
    with pytest.raises(ValueError, match=r"self\.candidates"):
        jl.rollout(SCALAR, Searching(draws), 0, 32, 2)
    with pytest.raises(ValueError, match=r"self\.candidates"):
        live = jl.Controller(Searching(draws), first_epoch=1)
        live.act([0.0]), live.act([0.0])


def test_in_a_trigger():
    class Window(jl.triggers.Trigger):
        def __init__(self):
            self.length = 5

        def init(self, learner):
            return jnp.zeros(self.length)

        def is_due(self, state, time, since):
            return since >= len(state)

    with pytest.raises(ValueError, match=r"Window uses self\.length"):
        jl.simulate(SCALAR, Searching(lambda *_: 0.0, trigger=Window()), 4, 32, 1)
    mended = type("Mended", (Window,), {"static": ("length",)})
    assert (jl.simulate(SCALAR, Searching(lambda *_: 0.0, trigger=mended()), 4, 32, 1).records["updates"] == 6).all()


def test_no_attribute_is_blamed_for_another_mistake():
    with pytest.raises(jax.errors.TracerBoolConversionError):
        jl.simulate(SCALAR, Searching(lambda _, key, data: 1.0 if data.steps > 3 else 0.0), 4, 32, 2)
