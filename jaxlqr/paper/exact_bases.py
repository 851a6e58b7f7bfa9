"""Figure 1: four bases that each contain the true plant."""

from jaxlqr.paper import common
from jaxlqr.paper.common import EPOCH_ENDS, FULLY_UNKNOWN, HORIZON, Published, Reproduction
from jaxlqr.results.drawing.style import panels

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
    curves = {name: common.exact(basis, seeds) for name, basis in CURVES.items()}
    figure, (left, right) = panels(2, shared=True)
    common.draw(left, curves, PUBLISHED, log=False)
    common.draw(right, curves, PUBLISHED, denoised=True, band="ci", log=False)
    figure.suptitle(title := "Figure 1: no misspecification")
    table = common.table_of(curves, PUBLISHED)
    return Reproduction(figure, table, f"{title}\n{common.comparison(table)}")
