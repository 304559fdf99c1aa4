"""The API reference is complete, and its examples run."""

import doctest
import inspect
import pydoc
import re
import typing
from dataclasses import fields
from pathlib import Path

import pytest

from botorch_dkn import DKNOptimizer
from botorch_dkn.plots import ScheduleOptions
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.types import Parts, RecipeOptions

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
BLOCKS = dict(re.findall(r"^::: (\S+)\n((?: .*\n)*)", PAGE, re.M))
ENTRIES = {name: pydoc.locate(name) for name in BLOCKS}
MAIN = "meta_train read_tasks DKNOptimizer DKNModel parts dkn_generation_strategy DKNSampler"


def callables():
    """Each function, constructor and method of the reference, and what has its docstring."""
    for name, entry in ENTRIES.items():
        if inspect.isfunction(entry):
            yield name, entry, entry
        elif inspect.isclass(entry):
            if "__init__" in vars(entry) and "merge_init_into_class: false" not in BLOCKS[name]:
                yield name, entry.__init__, entry
            listed = re.search(
                r"members: (?:\[(.*)\]|false)\n", BLOCKS[name].replace("_members", "")
            )
            for member in re.findall(r"\w+", listed[1] or "") if listed else vars(entry):
                method = getattr(entry, member)
                shown = member == "__call__" or not member.startswith("_")
                if shown and inspect.isroutine(method) and method.__doc__:
                    yield f"{name}.{member}", method, method


CALLABLES = {name: (function, owner) for name, function, owner in callables()}


def classes_in(annotation):
    if inspect.isclass(annotation):
        yield annotation
    for part in typing.get_args(annotation):
        yield from classes_in(part)


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_results_and_their_types_are_documented(name):
    function, owner = CALLABLES[name]
    text, hints = inspect.getdoc(owner), typing.get_type_hints(function, localns={"Parts": Parts})
    section = re.search(r"^Args:\n((?: .*\n?)*)", text, re.M)
    described = re.findall(r"^    \**(\w+):", section[1], re.M) if section else []
    assert described == [each for each in inspect.signature(function).parameters if each != "self"]
    assert ("Returns:" in text) == (hints["return"] is not type(None))
    ours = (c for each in hints.values() for c in classes_in(each) if "botorch_dkn" in c.__module__)
    assert [each for each in ours if each not in ENTRIES.values()] == []


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
@pytest.mark.parametrize("main", MAIN.split())
def test_the_example_runs(main):
    (owner,) = (owner for name, (_, owner) in CALLABLES.items() if name.endswith(f".{main}"))
    example = doctest.DocTestParser().get_doctest(owner.__doc__, {main: owner}, main, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > failed == 0


def test_the_typed_keywords_are_those_that_exist():
    assert list(RecipeOptions.__annotations__) == [field.name for field in fields(Recipe)]
    assert set(ScheduleOptions.__annotations__) < set(inspect.signature(DKNOptimizer).parameters)
