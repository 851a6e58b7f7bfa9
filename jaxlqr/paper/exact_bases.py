"""Figure 1: four bases that each contain the true plant."""

import functools

from jaxlqr.paper.common import EPOCH_ENDS, FULLY_UNKNOWN, HORIZON, Published, Reproduction, draw, exact, reproduction

CURVES = {
    "fully unknown": "full",
    "extended": "extended",
    "lumped": "lumped",
    "A known up to scale": "scale",
}
PUBLISHED: Published = {
    "fully unknown": FULLY_UNKNOWN,
    "extended": {HORIZON: 57430},
    "lumped": dict(zip(EPOCH_ENDS.tolist(), (4070, 4140, 4140, 4190, 4240, 4270, 4320, 4120), strict=True)),
    "A known up to scale": {HORIZON: 4090},
}


def figure1(seeds: int) -> Reproduction:
    results = {name: exact(basis, seeds) for name, basis in CURVES.items()}
    denoised = functools.partial(draw, results=results, published=PUBLISHED, denoised=True, band="ci")
    return reproduction("Figure 1: no misspecification", results, PUBLISHED, denoised)
