"""What `help()` shows: every public name has its arguments, types and an example that runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import jaxbin as jb
from jaxbin.closures.base import Closure
from jaxbin.fitting.fit import Fit


def is_ours(value):
    return getattr(value, "__module__", "").startswith("jaxbin")


def public():
    """Each public function and class by name, and the methods that users call on those."""
    found = {
        f"{prefix}{name}": getattr(module, name)
        for prefix, module in [
            ("", jb),
            ("models.", jb.models),
            ("sir.", jb.sir),
            ("plot.", jb.plot),
        ]
        for name in module.__all__
        if callable(getattr(module, name))
    }
    for owner, kind in list(found.items()):
        for name, member in vars(kind).items() if inspect.isclass(kind) else ():
            function = inspect.unwrap(getattr(member, "__func__", member))
            inherited = any(hasattr(base, name) for base in kind.__mro__[1:])
            if inspect.isfunction(function) and not name.startswith("_") and not inherited:
                found[f"{owner}.{name}"] = function
    point = inspect.getmodule(inspect.unwrap(jb.critical_point)).CriticalPoint
    return found | {
        "Model.replace": jb.Model.replace,
        "MultiStateModel.rates": jb.MultiStateModel.rates,
        "CriticalPoint.distribution": point.distribution,
        "Fit.predict": Fit.predict,
    }


PUBLIC = public()
# Users get these from jaxbin, and do not construct them.
NOT_CONSTRUCTED = ("State", "Status", "AmbiguousFileWarning")


def signature(name):
    value = PUBLIC[name]
    return inspect.signature(value.__init__ if inspect.isclass(value) else value)


def section(value, title):
    match = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.getdoc(value), re.M)
    return match[1] if match else ""


def test_the_list_has_functions_classes_and_methods():
    assert {"solve", "models.SIS", "plot.series", "Degrees.regular", "Schedule.at"} <= set(PUBLIC)
    assert not any(hasattr(Closure, name.partition("Moments.")[2]) for name in PUBLIC)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in NOT_CONSTRUCTED])
def test_arguments_and_results_are_described_and_typed(name):
    value, parameters = PUBLIC[name], signature(name).parameters
    arguments = [argument for argument in parameters if argument not in ("self", "cls")]
    described = re.findall(r"^    \**(\w+):", section(value, "Args"), re.M)
    assert sorted(described) == sorted(arguments)
    assert inspect.isclass(value) or section(value, "Returns")
    types = [parameters[argument].annotation for argument in arguments]
    assert inspect.Parameter.empty not in types
    # A field's declaration stands where its value is expected, so only Any can type it.
    types += [signature(name).return_annotation] * (name != "models.parameter")
    assert not re.search(r"\bAny\b", str(types))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), {"__name__": "__main__"}, name, None, None
    )
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    failed, attempted = runner.run(example, out=report.append)
    plt.close("all")
    assert attempted > 1, "There is no example beyond the import."
    assert not failed, "".join(report)
