"""Results and signatures as plain data, which JSON can hold."""

import dataclasses
import inspect
import typing

import numpy as np

MODULES = {
    "smoothmean": "smoothmean",
    "smoothmean.gradient": "smoothmean",
    "smoothmean.baselines": "smoothmean",
    "smoothmean.benchmark": "smoothmean",
    "smoothmean.torch": "torch",
    "smoothmean.jax": "jax",
    "smoothmean.sklearn": "sklearn",
    "smoothmean.tea_tasting": "tea_tasting",
}  # each with the package that it needs


def describe(result):
    """Its type, and either its `parts` by name or its `values`."""
    kind = f"{type(result).__module__.partition('.')[0]}.{type(result).__name__}"
    if (parts := _parts(result)) is not None:
        return {"type": kind, "parts": {str(name): describe(part) for name, part in parts.items()}}
    array = np.asarray(result)
    values = array.astype(np.int64) if array.dtype.kind == "m" else array
    return {"type": kind, "dtype": array.dtype.name, "values": values.tolist()}


def _parts(result):
    if isinstance(result, dict):
        return result
    if isinstance(result, tuple | list):
        return dict(enumerate(result))
    if dataclasses.is_dataclass(result):
        return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    if isinstance(result, np.ma.MaskedArray):
        return {"data": result.filled(0), "mask": np.ma.getmaskarray(result)}
    if type(result).__module__.startswith("pandas"):
        labels = [(axis.name, axis.tolist()) for axis in result.axes]
        name = result.name if result.ndim == 1 else None
        return {"data": result.to_numpy(), "labels": repr((name, labels))}
    return None


def signatures(module):
    """The parameters of each public function, class and method; None for other names."""
    found = {}
    for name in module.__all__:
        public = getattr(module, name)
        found[name] = _parameters(public)
        if inspect.isclass(public):
            for member in _own_members(public):
                found[f"{name}.{member}"] = _parameters(getattr(public, member))
    return found


def _own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("smoothmean")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    # scikit-learn adds set_score_request and the like, which vary with its version.
    return sorted(name for name in names if not name.endswith("_request"))


def _parameters(public):
    """Each one's kind and default, by name. Annotations are left out, as they may widen."""
    if not callable(public) or (inspect.isclass(public) and issubclass(public, Warning)):
        return None
    parameters = {}
    for name, parameter in inspect.signature(public).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (options,) = typing.get_args(typing.get_type_hints(public)[name])
            parameters |= {option: ["option", "as in mean"] for option in options.__annotations__}
        else:
            default = None if parameter.default is parameter.empty else repr(parameter.default)
            parameters[name] = [parameter.kind.description, default]
    return parameters
