"""Whether saved results belong to this sweep: surely, surely not, or as far as can be told."""

import dataclasses
import json
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import networkx as nx

from jaxbin.closures.catalogue import as_closure
from jaxbin.core import checks
from jaxbin.core.notices import with_symbols
from jaxbin.models._base import Model
from jaxbin.sweeps.dataset import BY_GROUP
from jaxbin.sweeps.exact import exact_parts
from jaxbin.sweeps.fingerprint import Digester, fingerprint
from jaxbin.sweeps.grid import Axis, simple_labels
from jaxbin.sweeps.job import Job
from jaxbin.sweeps.rates import rates_are_sampled, rates_digest
from jaxbin.sweeps.text import function_name
from jaxbin.sweeps.user_code import class_members, code_digests

# Digests by name. None stands for what cannot be compared.
Evidence = dict[str, str | None]

_RATES, _MODEL_CODE, _PYTHON = "the model's rates", "the model's code", "the version of Python"
_EXACTLY = ", exactly"  # ends the name of the exact digest of a piece of evidence
_ORDER = "the order of a PerGroup's labels"
# The entries of a record that describe a part in words.
_DESCRIBED_IN = {"model": "parameters", "options": "options", "grid": "labels"}
_DENSITIES = ("density", "active_links", "shares_", "flows_")


class Identity:
    """`parts` has a digest of each part of the call, in which all of a user's code looks alike.

    Those digests round labels and depend on the order of a `PerGroup`, so `exact` decides wherever
    a saved sweep has it too.

    `evidence` tells that code apart. It takes time, so only a saved sweep asks for it.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._owners = job, [job.analysis, job.model]
        built_in = function_name(type(job.model)).startswith("jaxbin.")
        options = _without_defaults(job.recorded_options, _defaults_of(job))
        defaults = {f.name: f.default for f in dataclasses.fields(job.model) if built_in}
        values = {
            "analysis": job.analysis,
            "model": [type(job.model), _without_defaults(job.fixed_fields, defaults)],
            "network": job.network,
            "options": options,
            "grid": [(axis.name, axis.values, _portable(axis)) for axis in job.grid.axes],
            "seed": job.whole_seed,
            "precision": checks.float_dtype().name,
        }
        digesters = {name: Digester(self._owners) for name in values}
        self.parts = {name: digesters[name].digest(value) for name, value in values.items()}
        self._parts_with_code = [name for name in values if digesters[name].met_code]
        labelled = {name: values[name] for name in ("model", "network", "options", "grid")}
        if isinstance(job.network, nx.Graph):
            del labelled["network"]  # its digest is exact already, and takes long
        self._exact = exact_parts(job, labelled, options, self._owners)
        self.exact = {name: part.digest for name, part in self._exact.items()}

        swept = {axis.name: axis.values for axis in job.grid.axes}
        self._model = [values["model"], [swept.pop(name) for name in job.fields]]
        self._code = {"analysis": job.analysis, "options": values["options"], "grid": swept}
        if "network" in self._parts_with_code:
            self._code["network"] = job.network
        fields = jax.tree.leaves([job.fixed_fields, self._model[1]])
        custom = self._has_code(self._model) or any(map(callable, fields))
        self._by_rates = custom and isinstance(job.model, Model)
        if not self._by_rates:
            self._code["model"] = self._model
        elif self._has_code(job.analysis) and not built_in:
            # A user's analysis may call any other method of the model.
            members = class_members(type(job.model)).items()
            self._code["model"] = [m for name, m in members if name not in ("rates", "pair_rates")]

    def evidence(self, saved: Evidence) -> Evidence:
        """The digests of the user's code and of a user's model, as they are now."""
        found: Evidence = {_PYTHON: sys.implementation.cache_tag, **self.variables(saved)}
        if self._by_rates:
            found[_MODEL_CODE] = fingerprint(code_digests({"": self._model}, self._owners))
            exact = code_digests({"<model>": self._model}, self._owners, exact=True)
            found[_MODEL_CODE + _EXACTLY] = fingerprint(exact)
            found[_RATES] = rates_digest(self._job)
        return found

    def variables(self, expected: Iterable[str]) -> dict[str, str]:
        """The part of the evidence that is not about rates."""
        roots = {f"<{name}>": value for name, value in self._code.items()}
        exact = code_digests(roots, self._owners, expected, exact=True)
        rounded = code_digests(roots, self._owners, expected)
        return rounded | {name + _EXACTLY: digest for name, digest in exact.items()}

    def differences(self, saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
        """What has surely changed between two records: a dataset's attributes, with `evidence`."""
        theirs = json.loads(saved["identity"])
        ours = self.parts
        if "exact_identity" in saved:
            ours, theirs = ours | self.exact, theirs | json.loads(saved["exact_identity"])
        differing = [name for name, digest in ours.items() if digest != theirs.get(name)]
        if saved["format_version"] == 1:
            # Version 1 digested a user's code in a way that cannot be repeated. Compare the file's
            # description of that code instead.
            texts = {
                name: {"model": "parameters"}.get(name, name) for name in self._parts_with_code
            }
            alike = [name for name, t in texts.items() if t not in saved or saved[t] == now[t]]
            differing = [name for name in differing if name not in alike]
        differing += [
            name
            for name, texts in self._descriptions(saved, now).items()
            if name not in differing and self._exact[name].is_contradicted(*texts)
        ]
        old, new = _comparable(saved["evidence"], now["evidence"])
        names = new if old.get(_PYTHON) == new[_PYTHON] else [_RATES]
        known = [name for name in names if name != _MODEL_CODE and old.get(name) and new.get(name)]
        return differing or [_in_words(name) for name in known if old[name] != new[name]]

    def reordered(
        self, saved: Mapping[str, str], shapes: Mapping[str, tuple[int, ...]]
    ) -> list[str]:
        """As `differences`, for saved results of these shapes that may follow another order."""
        if function_name(self._job.analysis).startswith("jaxbin."):
            return []  # their results follow the order of the network's labels
        counts = self._reordered_counts(saved)
        for name, shape in shapes.items():
            is_density = name == "ts" or name.startswith(_DENSITIES) or name.endswith(BY_GROUP)
            if not is_density and counts.intersection(shape):
                return [f"{_ORDER}, which the result {name!r} may follow"]
        return []

    def _reordered_counts(self, saved: Mapping[str, str]) -> set[int]:
        """The sizes of the PerGroups in those parts that differ only in their order."""
        theirs = json.loads(saved["identity"])
        exact = json.loads(saved.get("exact_identity", "{}"))
        return {
            count
            for name, part in self._exact.items()
            if part.digest == exact.get(name) and self.parts[name] != theirs.get(name)
            for count in part.group_counts
        }

    def _descriptions(
        self, saved: Mapping[str, str], now: Mapping[str, str]
    ) -> dict[str, tuple[str, str]]:
        """Each part whose saved digest may have rounded a label, in JSON: as saved, and now."""
        if "exact_identity" in saved:
            return {}
        labels = [_portable(axis) for axis in self._job.grid.axes]
        now = {**now, "labels": json.dumps(labels, default=str)}
        if "labels" not in saved:
            # A folder has only the digest, which vouches for the labels that are text.
            texts = json.dumps(
                [label for axis in labels for label in axis if isinstance(label, str)]
            )
            saved, now = {**saved, "labels": texts}, {**now, "labels": texts}
        keys = {name: _DESCRIBED_IN.get(name, "") for name, p in self._exact.items() if p.roundable}
        return {name: (saved.get(key, "null"), now.get(key, "null")) for name, key in keys.items()}

    def reasons_to_be_stale(self, saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
        """Why results in which no difference was found may still be stale."""
        found = [
            f"an earlier jaxbin saved the labels in its {name} to only 12 digits"
            for name, texts in self._descriptions(saved, now).items()
            if not self._exact[name].is_confirmed(*texts)
        ]
        old, new = _comparable(saved["evidence"], now["evidence"])
        built_in = function_name(self._job.analysis).startswith("jaxbin.")
        if not built_in or self._has_code(self._code):
            unknown = [_in_words(name) for name in new if not old.get(name) and " " not in name]
            unknown += [_ORDER] * bool(self._reordered_counts(saved))
            examples = " or ".join([*unknown, "a file"])
            found.append(
                f"your own code may read what is not compared, such as {examples}"
                if old.get(_PYTHON) == new[_PYTHON]
                else "your own code cannot be compared with that of another jaxbin or Python"
            )
        if self._by_rates and not (old.get(_RATES) and new[_RATES]):
            found.append(f"{_RATES} could not be compared")
        elif old.get(_MODEL_CODE) != new.get(_MODEL_CODE) and rates_are_sampled(self._job):
            found.append(f"{_MODEL_CODE} has changed, and only a sample of its rates is compared")
        return found

    def _has_code(self, value: Any) -> bool:
        digester = Digester(self._owners)
        digester.digest(value)
        return digester.met_code


def _comparable(old: Evidence, new: Evidence) -> tuple[Evidence, Evidence]:
    """One digest for each name on both sides: the exact one, where the saved sweep has it."""
    names = [name for name in new if not name.endswith(_EXACTLY)]
    keys = {name: name + _EXACTLY * bool(old.get(name + _EXACTLY)) for name in names}
    return {n: old.get(k) for n, k in keys.items()}, {n: new.get(k) for n, k in keys.items()}


def _portable(axis: Axis) -> list[Any]:
    """The labels of an axis, whatever symbols this machine's output can take."""
    return [
        with_symbols(label) if str(label).startswith("Degrees(") else label
        for label in simple_labels(axis.keys or axis.values).tolist()
    ]


def _in_words(name: str) -> str:
    return f"the variable {name}" if name.replace(".", "").isidentifier() else name.strip("<>")


def _defaults_of(job: Job) -> dict[str, Any]:
    """Those of the analysis. Saved sweeps leave out the closure that the theory takes by itself."""
    function = getattr(job.analysis, "func", job.analysis)  # it may be a partial
    is_theory = str(getattr(function, "__module__", "")).startswith("jaxbin.analysis.")
    is_implied = is_theory and job.keywords.get("closure", "") is None
    closure = as_closure(None, job.network).name
    return job.keywords | (
        {"closure": closure} if is_implied and job.options.get("closure") else {}
    )


def _without_defaults(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """So that a new option or parameter leaves old files valid."""
    changed = {}
    for name, value in values.items():
        digester = Digester()
        same = name in defaults and digester.digest(value) == fingerprint(defaults[name])
        if not same or (digester.met_code and value is not defaults[name]):
            changed[name] = value
    return changed
