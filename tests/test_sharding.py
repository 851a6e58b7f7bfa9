"""Seeds and problems that are sharded over four CPU devices, which a process must have from its start."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(
    ("kernels", "code", "cases"),
    [
        ("", "check(*itertools.product([dare, dlyap, triggered], WAYS))", 12),
        ("", "check(*itertools.product([gradient], WAYS)); plants_by_seeds()", 4),
        ("jax", "check(*itertools.product([dare, dlyap], WAYS), (triggered, 'in_shardings'))", 9),
        ("jax", "check((triggered, 'explicit'), (gradient, 'shard_map'))", 2),
    ],
)
def test_sharded_runs_are_the_same_and_no_device_gathers_the_batch(python, kernels, code, cases):
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAXLQR_KERNELS": kernels}
    assert python(f"from sharded_cases import *; {code}", cwd=Path(__file__).parent, **settings).count("ok") == cases
