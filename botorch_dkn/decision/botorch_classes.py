"""What a BoTorch acquisition class takes, and how it is built from what a run can give it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from botorch.acquisition import (
    AcquisitionFunction,
    thompson_sampling,  # noqa: F401  # so that `stock_classes` finds it
)
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY

from botorch_dkn._util import as_tensor, listing, unknown_name

AcquisitionClass = type[AcquisitionFunction]
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def check_class(kind: object, options: Mapping[str, Any]) -> None:
    """Refuses what is no acquisition class, and an option that the class does not have."""
    if not (isinstance(kind, type) and issubclass(kind, AcquisitionFunction)):
        raise TypeError(
            f"botorch_acqf_class is {kind!r:.80}. Give a subclass of AcquisitionFunction, "
            "such as qLogNoisyExpectedImprovement, and not an instance or a name."
        )
    if not options.get("maximize", True):
        raise ValueError(
            "botorch_acqf_options cannot set the direction, since the run does. Leave out "
            "'maximize', and state the direction in the objective."
        )
    known = [name for name in {*arguments_of(kind), *_constructor_of(kind)[1]} if name != "model"]
    if unknown := [name for name in options if name not in known]:
        raise unknown_name(f"option of {kind.__name__} called", unknown[0], sorted(known))


def arguments_of(kind: AcquisitionClass) -> list[str]:
    """The names that a class takes, with those that it passes on to its parents."""
    names = []
    for each in kind.__mro__:
        if "__init__" in vars(each):
            parameters = inspect.signature(vars(each)["__init__"]).parameters.values()
            names += [p.name for p in parameters if p.kind not in _VARIADIC][1:]
            if not any(p.kind == p.VAR_KEYWORD for p in parameters):
                break
    return names


def constructed(
    kind: AcquisitionClass, given: Mapping[str, Any], options: Mapping[str, Any]
) -> AcquisitionFunction:
    """The function, from those of the `given` values that it has a use for, and all `options`.

    As in Ax, BoTorch's input constructor derives its arguments, such as `best_f`.
    """
    construct, wanted = _constructor_of(kind)
    options = {name: _as_taken(name, value) for name, value in options.items()}
    offered = {**given, **options}
    inputs = {name: offered[name] for name in wanted if name in offered}
    if "best_f" not in options:  # a constructor has a rule of its own for this
        inputs.pop("best_f", None)
    unused = {name: value for name, value in offered.items() if name not in wanted}
    try:
        arguments = unused | construct(**inputs) | {k: options[k] for k in unused if k in options}
        return kind(**{name: arguments[name] for name in arguments_of(kind) if name in arguments})
    except TypeError as error:
        raise ValueError(
            f"{kind.__name__} cannot be built ({error}). The run gives it {listing(given, 20)}, if "
            "it takes them. Give anything else in botorch_acqf_options."
        ) from error


def _as_taken(name: str, value: Any) -> Any:
    """The classes take a list for these options, but their input constructors need a tensor."""
    vector = name in ("ref_point", "objective_thresholds", "scalarization_weights")
    return as_tensor(value, name) if vector and value is not None else value


def stock_classes() -> dict[str, AcquisitionClass]:
    """BoTorch's own classes by name. Only these can be looked up for a file."""
    found, unvisited = {}, [AcquisitionFunction]
    while unvisited:
        kind = unvisited.pop()
        unvisited += kind.__subclasses__()
        if kind.__module__.startswith("botorch.acquisition."):
            found[kind.__name__] = kind
    return found


def _constructor_of(kind: AcquisitionClass) -> tuple[Callable[..., dict[str, Any]], list[str]]:
    """The input constructor of a class or of its nearest parent, and the names that it takes."""
    for each in kind.__mro__:
        if (wrapper := ACQF_INPUT_CONSTRUCTOR_REGISTRY.get(each)) is not None:
            # BoTorch's wrapper hides the signature of the function `f` that was registered.
            inner = inspect.getclosurevars(wrapper).nonlocals.get("f", wrapper)
            parameters = inspect.signature(inner).parameters.values()
            return wrapper, [p.name for p in parameters if p.kind not in _VARIADIC]
    return dict, []
