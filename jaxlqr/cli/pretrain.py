"""jaxlqr pretrain"""

import argparse

from jaxlqr.cli.logs import picture_path, read_logs, save_picture
from jaxlqr.io.matrices import read_matrix
from jaxlqr.io.saved import BASIS, save_basis
from jaxlqr.pretraining.bases.pretrain import pretrain
from jaxlqr.pretraining.validation.drawing import SIZE


def main(arguments: argparse.Namespace) -> None:
    systems = [[path] for path in arguments.logs] + arguments.system
    if not systems:
        raise ValueError("Name at least one log.")
    BASIS.check_destination(arguments.out)
    if arguments.lags and arguments.plot:
        raise ValueError("A fit with --lags is not validated, so there is no evidence to plot. Leave out --plot.")
    picture = None if arguments.lags else picture_path(arguments)
    read = read_logs([path for paths in systems for path in paths], arguments, "states")

    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    fit = pretrain(
        [[log for path in paths for log in read[path]] for paths in systems],
        arguments.dim,
        offset=read_matrix(arguments.offset, "offset") if arguments.offset else None,
        init=arguments.init,
        seed=arguments.seed,
        max_iterations=arguments.max_iterations,
        centre=arguments.centre,
        weighting=arguments.weighting,
        method=arguments.method,
        lags=arguments.lags,
        input_before=arguments.input_before,
    )
    save_basis(fit.basis, arguments.out)
    print(f"{fit}\nWrote {arguments.out}")
    if picture:
        save_picture(fit.plot, SIZE, picture)
