"""Stores what the installed smoothmean does, in a new folder: cd tests; python -m release.record"""

import importlib
import json
import pickle
from pathlib import Path

import smoothmean

from .describe import MODULES, describe, signatures
from .pickles import PICKLED
from .program import PARTS


def write(path, sections):
    """JSON with one line for each entry of each section."""

    def braced(entries):
        return "{\n" + ",\n".join(f"{json.dumps(key)}: {text}" for key, text in entries) + "\n}"

    def section(entries):
        return braced((label, json.dumps(entry)) for label, entry in entries.items())

    path.write_text(braced((name, section(entries)) for name, entries in sections.items()) + "\n")


def record(folder):
    folder.mkdir()  # A release's record is never overwritten.
    results = {part.__name__: {label: describe(x) for label, x in part()} for part in PARTS}
    results["pickles"] = {}
    for name, pickled in PICKLED.items():
        stored = pickle.dumps(pickled.make())
        (folder / f"{name}.pickle").write_bytes(stored)
        results["pickles"][name] = describe(pickled.use(pickle.loads(stored)))
    write(folder / "results.json", results)
    write(
        folder / "signatures.json",
        {name: signatures(importlib.import_module(name)) for name in MODULES},
    )


if __name__ == "__main__":
    record(Path(__file__).parent / smoothmean.__version__)
