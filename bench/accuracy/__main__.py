"""Measures the bias, RMSE and 99% error of sm.mean and of every rival, on every data set."""

from bench import study
from bench.accuracy import errors, report
from bench.pictures import save
from bench.populations import POPULATIONS, SIZES


def main(arguments=None):
    options = study.parse_options("accuracy", __doc__, list(POPULATIONS), arguments)
    table = study.run(errors.measure, SIZES, options, ", ".join(errors.ESTIMATORS))
    print(report.overview(table))
    (options.out / "accuracy.md").write_text(report.details(table), "utf-8")
    save(report.picture(table), options.out / "accuracy.png")
    print(f"Bias, uncertainties and a picture are in {options.out}.")


if __name__ == "__main__":
    main()
