"""What every analysis returns: a pytree of named quantities that prints a short summary."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxbin.core.checks import is_traced
from jaxbin.core.flows import NO_GROUPS, Flows
from jaxbin.core.notices import for_this_output
from jaxbin.core.status import Status

# For a field that a released class has gained. At its default, saved sweeps do not notice it.
ADDED = {"added": True}
# For one that they never notice, since it only says more about the same computation.
DERIVED = {"derived": True}


class Result(eqx.Module):
    """Base of all results.

    A quantity is a public field that holds a number or an array. In a result with `ts`, the last
    axis of an array is time; an axis before it counts runs. `by_group` has the groups after time.
    `<name>_error` is the standard error of `<name>`. A result that can fail has a `status`. A field
    declared with `repr=False` is detail: it is left out of summaries and of sweeps.
    """

    def quantities(self) -> dict[str, Any]:
        """The numbers and arrays in this result, by name."""
        return {
            name: value
            for name, value in self._shown().items()
            if eqx.is_array_like(value) and name not in ("ts", "status")
        }

    def _shown(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        # A field `_name` behind a property `name` is a quantity that is not always there.
        values = {
            k[1:] if k[0] == "_" and isinstance(getattr(type(self), k[1:], 0), property) else k: v
            for k, v in values.items()
        }
        return {k: v for k, v in values.items() if v is not None and not k.startswith("_")}

    def __repr__(self) -> str:
        shown = self._shown()
        rows = {}
        for name, value in shown.items():
            error = shown.get(f"{name}_error")
            if name == "status":
                rows.update(_failures(value))
            elif name == "shares":
                for state, share in value.items():
                    rows[f"shares[{state!r}]"] = summarise(share) + _margin(error and error[state])
            elif name == "flows":
                rows |= {f"{name}[{a!r}, {b!r}]": summarise(x) for (a, b), x in value.items()}
            elif margin := _margin(error):
                rows[name] = summarise(value) + margin
            elif name == "value":  # a critical value is worth comparing digit by digit
                rows[name] = summarise(value, 8)
            elif not name.endswith("_error") or name.removesuffix("_error") not in shown:
                rows[name] = summarise(value)
        width = max(map(len, rows), default=0)
        lines = (f"  {name:<{width}}  {text}" for name, text in rows.items())
        return for_this_output("\n".join([type(self).__name__, *lines]))


class ResultByState(Result):
    """A result that has the share of every state, beside the `density` of what is observed."""

    # Its last axis follows the states. Where the density says it all, this may be None.
    _shares: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)
    _states: tuple[Any, ...] = eqx.field(
        default=(0, 1), static=True, kw_only=True, repr=False, metadata=ADDED
    )
    _observed: int | tuple[float, ...] = eqx.field(
        default=1, static=True, kw_only=True, repr=False, metadata=ADDED
    )
    _by_group: Any = eqx.field(default=None, kw_only=True, metadata=ADDED)
    _groups: Any = eqx.field(default=None, static=True, kw_only=True, repr=False, metadata=ADDED)
    _switches: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)
    _flows: Flows | None = eqx.field(default=None, kw_only=True, metadata=ADDED)

    @property
    def flows(self) -> Flows:
        """With `flows=True`, the moves for each node since time 0, such as `flows["E", "I"]`.

        Each is shaped like `density`. On `Groups`, `flows.by_group` has them within each group.
        """
        if self._flows is None:
            raise AttributeError("To count the moves, pass flows=True to solve or simulate.")
        return self._flows

    @property
    def by_group(self) -> Array:
        """On `Groups`, the density within each. The last axis follows their `labels`.

        Where there are runs, it is the mean over them.
        """
        if self._by_group is None:
            raise AttributeError(NO_GROUPS)
        return self._by_group

    @property
    def shares(self) -> dict[int | str, Array]:
        """The share of each state, by its name, or by 0 and 1. Each is shaped like `density`."""
        density = self.density  # type: ignore[attr-defined]
        return {
            state: density
            if index == self._observed
            else 1 - density
            if self._shares is None
            else self._shares[..., index]
            for index, state in enumerate(self._states)
        }

    def _shown(self) -> dict[str, Any]:
        named = {"shares": self.shares} if isinstance(self._states[0], str) else {}
        shown = super()._shown() | named
        # Among the fields these come first, where no reader would look for them.
        return dict(sorted(shown.items(), key=lambda row: row[0].startswith(("by_group", "flows"))))


def summarise(value: Any, digits: int = 6) -> str:
    """One line for a value, however large it is."""
    if isinstance(value, dict):
        return ", ".join(f"{key} = {summarise(item)}" for key, item in value.items())
    if isinstance(value, str):
        return value
    if is_traced(value) or not eqx.is_array_like(value):
        return repr(value).partition("\n")[0]
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.{digits}g}" if array.dtype.kind == "f" else str(array.item())
    if array.size <= 4:
        return f"[{', '.join(summarise(item) for item in array)}]"
    if array.ndim == 1:
        return f"{array.size} values, {summarise(array[0])} … {summarise(array[-1])}"
    shape = " × ".join(map(str, array.shape))
    low, high = (summarise(extreme.reduce(array, None)) for extreme in (np.fmin, np.fmax))
    gaps = ", or nan" * bool(low != "nan" and np.isnan(array).any())
    return f"{shape} values, between {low} and {high}{gaps}"


def _margin(error: Any) -> str:
    if not eqx.is_array_like(error) or is_traced(error):
        return ""
    largest = np.fmax.reduce(np.asarray(error), None)
    return f", each ± at most {largest:.2g}" if np.ndim(error) else f" ± {largest:.2g}"


def _failures(status: Any) -> dict[str, str]:
    if is_traced(status) or np.asarray(status).dtype.kind not in "iu" or not np.any(status):
        return {}
    codes = np.ravel(status)
    first = Status(int(codes[codes != 0][0]))
    count = f"{np.count_nonzero(codes)} of {codes.size} failed; first " if codes.size > 1 else ""
    return {"status": f"{count}{first.name}: {first.message}"}
