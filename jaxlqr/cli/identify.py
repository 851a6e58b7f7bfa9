"""jaxlqr identify"""

import argparse

from jaxlqr.cli.logs import picture_path, read_logs, save_picture
from jaxlqr.identification.drawing import size_for
from jaxlqr.identification.identify import identify
from jaxlqr.io.saved import MODEL, save_model


def main(arguments: argparse.Namespace) -> None:
    if out := arguments.out:
        MODEL.check_destination(out)
    picture = picture_path(arguments)
    logs = list(read_logs(arguments.logs, arguments, "outputs").values())
    options = {name: getattr(arguments, name) for name in ("order", "feedthrough", "focus", "centre", "input_before")}
    print(fit := identify(logs, **options))
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        save_model(fit, out)
        print(f"Wrote {out}")
    if picture:
        save_picture(fit.plot, size_for(fit), picture)
