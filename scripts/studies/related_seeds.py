"""Measures how nearby seeds are related at 13 rounds of Threefry: in their bits, and in the noise made from those.

python -m scripts.studies.related_seeds
"""

import jax
import numpy as np

from jaxlqr.loop import noise

BLOCK, BLOCKS = 2**20, 32
PAIRS = ((0, 1), (0, 2), (0, 4), (1, 3), (998, 1000))
SHAPES = (lambda x: x, lambda x: (x * x - 1) / np.sqrt(2), np.sign)  # each of mean 0 and variance 1


def z_scores(seeds: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Of each bit of the outputs' XOR, and of products of normals, where seed + position is the same."""
    bits, products = np.zeros((2, 32)), np.zeros((len(SHAPES), 2, 2))
    for block in range(BLOCKS):
        position = max(seeds) + block * BLOCK + np.arange(BLOCK)
        first, second = (noise.words(noise.keys(np.int64(s)), position - s, np.uint32(0)) for s in seeds)
        for word, mixed in enumerate(np.bitwise_xor(first, second)):
            bits[word] += [2 * np.count_nonzero(mixed & np.uint32(1 << bit)) - BLOCK for bit in range(32)]
        ours, theirs = (np.array(jax.jit(noise.normals)(*words), float) for words in (first, second))
        products += [shape(ours) @ shape(theirs).T for shape in SHAPES]
    return bits / np.sqrt(BLOCK * BLOCKS), products / np.sqrt(BLOCK * BLOCKS)


if __name__ == "__main__":
    for pair in PAIRS:
        bits, products = z_scores(pair)
        word, bit = np.unravel_index(abs(bits).argmax(), bits.shape)
        mean = 0.5 + bits[word, bit] / (2 * np.sqrt(BLOCK * BLOCKS))
        print(
            f"seeds {pair}: bit {bit} of word {word} has mean {mean:.4f}, z = {bits[word, bit]:.1f}; "
            f"of {products.size} products of normals, the largest |z| is {abs(products).max():.1f}"
        )
