"""Rerun the papers' experiments: print the counts and draw the pictures of docs/reproduction.md."""

import argparse

import jax

from benchmarks.papers import huang_et_al, huang_liu, liu_huang, survey, xu_kong, yuan_hu
from benchmarks.papers.running import Runner

EXPERIMENTS = {
    "huang-liu": huang_liu.main,
    "huang-et-al": huang_et_al.main,
    "liu-huang": liu_huang.main,
    "xu-kong": xu_kong.main,
    "yuan-hu": yuan_hu.main,
    "survey": survey.main,
}


def main() -> None:
    """Run the chosen experiments."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--paper", choices=EXPERIMENTS, action="append", help="default: all")
    parser.add_argument("--quick", action="store_true", help="a few problems, and no pictures")
    parser.add_argument("--reuse", action="store_true", help="skip solves that have been saved")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.paper or EXPERIMENTS:
        EXPERIMENTS[name](Runner(arguments.quick, arguments.reuse))


if __name__ == "__main__":
    main()
