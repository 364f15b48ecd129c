"""`python -m dsim`: compare the gradient estimators on a built-in model."""

import argparse
import inspect
from collections.abc import Sequence

from . import compare, gradient
from ._engine.budget import DEFAULT_N, SAMPLINGS
from .estimators._methods import METHODS
from .models import EXAMPLES


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m dsim",
        description="Estimate the gradient of a built-in model, then compare the estimators on it.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("model", nargs="?", default="pert", choices=EXAMPLES, help="the model")
    parser.add_argument("-n", "--n", type=float, default=DEFAULT_N, help="replications per method")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same answer")
    parser.add_argument("--sampling", default="mc", choices=SAMPLINGS, help="the uniforms")
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, help="those to compare, if not all"
    )
    options = vars(parser.parse_args(arguments))
    (model, theta), methods = EXAMPLES[options.pop("model")], options.pop("methods")
    try:
        result = gradient(model, theta, **options)
        print(f"{(inspect.getdoc(model) or '').splitlines()[0]}\n\n{result}\n", flush=True)
        print(compare(model, theta, methods=methods, **options))
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
