"""Runs the experiments of Holland (2019), checks its findings, and draws its figures."""

from functools import partial

from bench import study
from bench.paper import figures, findings, grid
from bench.paper.methods import METHODS


def main(arguments=None):
    options = study.parse_options("paper", __doc__, list(grid.SIGMAS), arguments)
    sizes = grid.QUICK_SIZES if options.quick else grid.SIZES
    ratios = grid.QUICK_RATIOS if options.quick else grid.RATIOS
    settings = f"{len(ratios)} ratios; {', '.join(METHODS)}"
    table = study.run(partial(grid.measure, ratios=ratios), sizes, options, settings)
    if options.only != list(grid.SIGMAS):
        print(f"Stored in {options.out}. For findings and figures, replace --only by --resume.")
        return
    print(findings.report(table))
    figures.draw_all(table, options.trials, options.seed, options.out)
    print(f"\nResults and figures are in {options.out}.")


if __name__ == "__main__":
    main()
