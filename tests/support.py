"""Reference values, and the objects that their cases describe."""

import json
from pathlib import Path

import jaxbin as jb


def reference(name, *tasks):
    cases = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    return [case for case in cases if case["task"] in tasks] if tasks else cases


def network_of(case):
    kind, *arguments = case["network"]
    return jb.Degrees(*arguments) if kind == "table" else getattr(jb.Degrees, kind)(*arguments)


def model_of(case):
    return getattr(jb.models, case["model"])(**case["params"])


def closure_of(case):
    closure = case["closure"]
    return closure if isinstance(closure, str) else jb.Moments(**closure)


def name_of(case):
    closure = case["closure"]
    closure = closure if isinstance(closure, str) else "{basis}{order}".format(**closure)
    return f"{case['model']}-{case['network'][0]}-{closure}"
