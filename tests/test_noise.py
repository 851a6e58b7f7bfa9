import jax
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry2x32_p
from reference import noise_of

from jaxlqr.loop import noise

pytestmark = pytest.mark.usefixtures("x64")


def draw(kind="gaussian", seeds=2048, steps=1024, start=0, du=1):
    """(steps, coordinates, seeds)."""
    return noise_of(np.arange(seeds), steps, 3, du, kind, start).transpose(1, 2, 0)


def test_threefry_gives_its_authors_known_answer():
    """For 13 rounds, from the known-answer vectors of D. E. Shaw Research's Random123."""
    words = np.array([[0x13198A2E], [0x03707344], [0x243F6A88], [0x85A308D3]], np.uint32)
    assert [int(w[0]) for w in noise.threefry(*words)] == [0xBA3E4725, 0xF27D669E]


def test_threefry_at_20_rounds_is_jaxs(monkeypatch):
    monkeypatch.setattr(noise, "_ROUNDS", 20)
    words = np.random.default_rng(0).integers(2**32, size=(4, 100), dtype=np.uint32)
    np.testing.assert_array_equal(noise.threefry(*words), threefry2x32_p.bind(*words))


def test_normals_are_box_muller_out_to_the_last_word():
    a, b = np.random.default_rng(0).integers(2**32, size=(2, 100000), dtype=np.uint32)
    a[:1002] = [*range(1000), 2**32 - 1, 2**31]
    ours = np.array(jax.jit(noise.normals)(a, b), float)
    uniform = (a.astype(np.float32) + np.float32(0.5)).astype(float) / 2**32
    radius = np.sqrt(-2 * np.log(uniform)) * np.where(b >> 31, -1, 1)
    angle = (b << 1).view(np.int32) * np.pi / 2**32
    assert (abs(ours - radius * [np.cos(angle), np.sin(angle)]) <= 5e-7 * abs(radius)).all()
    assert np.hypot(*ours[:, 0]) == pytest.approx(6.7637, abs=1e-4)


@pytest.mark.parametrize(("kind", "fourth"), [("gaussian", 3), ("uniform", 1.8), ("rademacher", 1)])
def test_moments(kind, fourth):
    sample = draw(kind)
    for values, moments in ((sample[:, :3].ravel(), (0, 1, 0, fourth)), (sample[:, 3].ravel(), (0, 1, 0, 3))):
        power = np.ones_like(values)
        for exact in moments:
            power *= values
            assert abs(power.mean() - exact) <= 4 * power.std() / np.sqrt(power.size)


def test_distribution_and_tails():
    values = draw().ravel()
    assert scipy.stats.kstest(values[::7], "norm").pvalue > 1e-3
    for level in (2, 3, 4, 4.5):
        expected = values.size * scipy.stats.norm.sf(level)
        for side in (values, -values):
            assert abs((side > level).sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "coordinates", "seeds"])
def test_independence(axis):
    sample = np.moveaxis(draw(), axis, 0)
    for values in (sample, (sample**2 - 1) / np.sqrt(2)):  # squares would expose a shared radius
        for lag in (1, 2, 3):
            products = values[lag:] * values[:-lag]
            assert abs(products.mean()) < 4 / np.sqrt(products.size)


def test_a_draw_depends_only_on_seed_step_and_coordinate():
    whole = draw()
    np.testing.assert_array_equal(draw(seeds=33, steps=8, start=101, du=2)[:, :4], whole[101:109, :, :33])
    for start in (2**32, 2**33, 2**41):
        assert abs((draw(start=start) * whole).mean()) < 4 / np.sqrt(whole.size)


def related_words(position):
    """Seed 0 at these positions, and seed 2 two positions before: their states enter the first round alike."""
    with np.errstate(over="ignore"):
        return [noise.words(noise.keys(np.int64(seed)), position - seed, np.uint32(0)) for seed in (0, 2)]


def test_nearby_seeds_are_related_in_their_bits_but_not_in_their_normals():
    first, second = related_words(2 + np.arange(2**23))
    mixed = first[0] ^ second[0]
    assert (((mixed >> 3) & 1).mean() - 0.5) * 2 * np.sqrt(mixed.size) < -4
    ours, theirs = (np.array(jax.jit(noise.normals)(*words)) for words in (first, second))
    for shaped in (lambda x: x, lambda x: (x * x - 1) / np.sqrt(2), np.sign):
        assert abs(shaped(ours).astype(float) @ shaped(theirs).T).max() < 4 * np.sqrt(mixed.size)


def test_derived_seeds_are_hashed():
    """A change of one bit, in the seed or the stream, flips each bit of the result half of the time."""
    numbers = np.arange(4096)
    base = noise.derived_seeds(numbers, numbers // 64)
    assert len(np.unique(noise.derived_seeds(numbers[:, None], numbers[:256]))) == 256 * 4096
    for other in (noise.derived_seeds(numbers ^ 4096, numbers // 64), noise.derived_seeds(numbers, numbers // 64 ^ 2)):
        flips = ((base ^ other)[:, None] >> np.arange(63)) & 1
        assert abs(flips.mean(0) - 0.5).max() < 4 * 0.5 / np.sqrt(4096)
