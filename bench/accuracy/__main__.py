"""Measures the bias, RMSE and 99% error of sm.mean, sm.average and their rivals.

Unless --only names some data, the survey of ordinary columns follows, with its own seed and trials.
"""

from bench import study
from bench.accuracy import report, survey
from bench.accuracy.parts import parts
from bench.pictures import save
from bench.populations import POPULATIONS, SIZES


def main(arguments=None):
    every_part = parts()
    part_of = {data: part for part in every_part for data in part.populations}
    options = study.parse_options("accuracy", __doc__, list(part_of), arguments)
    table = study.run(
        lambda data, *rest: part_of[data].measure(data, *rest),
        SIZES,
        options,
        "; ".join(", ".join(part.estimators) for part in every_part),
    )
    for part in every_part:
        if len(rows := table[table.data.isin(part.populations)]):
            print(report.overview(rows, part.baseline))
            if part.populations is POPULATIONS:
                save(report.picture(rows), options.out / "accuracy.png")
    (options.out / "accuracy.md").write_text(report.details(table), "utf-8")
    print(f"The errors with their uncertainties, and any picture, are in {options.out}.")

    if options.only == list(part_of):
        smaller = ["--columns", "20", "--trials", "200"] if options.quick else []
        survey.main([*smaller, "--out", str(options.out)])


if __name__ == "__main__":
    main()
